/* FMI 2.0 for co-simulation. */
#include <math.h>

#include "instance.h"

static fmi2Status unsupported(kp_instance *m, const char *function) {
    if (!m) return fmi2Error;
    kp_fail(m, "This FMU does not support %s.", function);
    return kp_report(m, fmi2Error);
}

static int set_input_derivative(kp_instance *m, fmi2ValueReference reference, int order,
                                double value) {
    const kp_model *model = KP_MODEL;
    if (reference >= (unsigned)model->variable_count ||
        model->variables[reference].access != KP_INPUT || model->variables[reference].type != KP_REAL)
        return kp_fail(m, "No Real input has the value reference %u.", reference);
    if (order < 1 || order > KP_INPUT_ORDERS || !isfinite(value))
        return kp_fail(m, "A derivative of an input must be finite, and of order 1 to %d.",
                       KP_INPUT_ORDERS);
    const int input = model->variables[reference].place - model->inputs.first;
    m->input_rates[KP_INPUT_ORDERS * input + order - 1] = value;
    return 0;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer orders[], const fmi2Real values[]) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_STARTING | KP_STEPPING, __func__)) return fmi2Error;
    int failed = 0;
    for (size_t i = 0; i < n && !failed; i++)
        failed = set_input_derivative(m, vr[i], orders[i], values[i]);
    m->memory->interpolated = 0;
    for (int i = 0; i < KP_INPUT_ORDERS * KP_MODEL->inputs.size; i++)
        m->memory->interpolated |= m->input_rates[i] != 0;
    return failed ? kp_report(m, fmi2Error) : fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                        const fmi2Integer orders[], fmi2Real values[]) {
    (void)vr, (void)n, (void)orders, (void)values;
    return unsupported(c, __func__);
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_rollback) {
    kp_instance *m = c;
    (void)no_rollback;
    if (kp_out_of_turn(m, KP_STEPPING, __func__)) return fmi2Error;
    const double now = *kp_at(m, KP_MODEL->time);
    if (!(h >= 0 && isfinite(h) && fabs(t - now) <= 1e-6 * h + 1e-9 * fabs(now))) {
        kp_fail(m, "A step must go forward from t = %.17g s, not by %g s from %.17g s.", now, h, t);
        return kp_report(m, fmi2Error);
    }
    if (kp_advance(m, t, h)) return kp_report(m, fmi2Error);
    return KP_MODEL->has_warnings ? kp_report_warnings(m, 0) : fmi2OK;
}

fmi2Status fmi2CancelStep(fmi2Component c) { return unsupported(c, __func__); }

/* Discard is the standard's answer for a status that is not available. */
fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = *kp_at(c, KP_MODEL->time);
    return fmi2OK;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *value = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}
