/* FMI 2.0: the derivatives of inputs, and directional derivatives. */
#include <math.h>
#include <string.h>

#include "instance.h"

static int is_in(kp_span span, int place) {
    return place >= span.first && place < span.first + span.size;
}

static int set_input_derivative(kp_instance *m, fmi2ValueReference reference, int order,
                                double value) {
    const kp_variable *variable = kp_find(m, reference, KP_REAL);
    if (!variable || !is_in(KP_MODEL->inputs, variable->place))
        return kp_fail(m, "No Real input has the value reference %u.", reference);
    if (order < 1 || order > KP_INPUT_ORDERS || !isfinite(value))
        return kp_fail(m, "A derivative of an input must be finite, and of order 1 to %d.",
                       KP_INPUT_ORDERS);
    const int input = variable->place - KP_MODEL->inputs.first;
    m->input_rates[KP_INPUT_ORDERS * input + order - 1] = value;
    return 0;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer orders[], const fmi2Real values[]) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_STARTING | KP_STEPPING, __func__)) return fmi2Error;
    int failed = 0;
    for (size_t i = 0; i < n && !failed; i++)
        failed = set_input_derivative(m, vr[i], orders[i], values[i]);
    m->memory->interpolated = 0;
    for (int i = 0; i < KP_INPUT_ORDERS * KP_MODEL->inputs.size; i++)
        if (m->input_rates[i] != 0) m->memory->interpolated = 1;
    return failed ? kp_report(m, fmi2Error) : fmi2OK;
}

static int seed(kp_instance *m, const fmi2ValueReference known[], size_t n, const double *seeds) {
    const kp_model *model = KP_MODEL;
    memset(m->changes, 0, (size_t)model->rates.first * sizeof *m->changes);
    for (size_t i = 0; i < n; i++) {
        const kp_variable *variable = kp_find(m, known[i], KP_REAL);
        if (!variable) return 1;
        if (variable->place >= model->parameters.first)
            return kp_fail(m, "%s is no state, no input and not the time.", variable->name);
        m->changes[variable->place] += seeds[i];
    }
    return 0;
}

/* During initialization a state that the start equations give would follow the inputs. */
fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t unknowns, const fmi2ValueReference known[],
                                        size_t knowns, const fmi2Real seeds[], fmi2Real out[]) {
    kp_instance *m = c;
    int phases = KP_RUNNING | KP_TERMINATED;
    if (KP_MODEL->start_is_plain) phases |= KP_INITIALIZING;
    if (KP_OUT_OF_TURN(m, phases, __func__)) return fmi2Error;
    if (kp_refresh(m, KP_UNKNOWNS) || seed(m, known, knowns, seeds) || kp_differentiate_loops(m))
        return kp_report(m, fmi2Error);
    kp_call(m, KP_MODEL->tangent, m->values, m->changes + KP_MODEL->rates.first, NULL);
    for (size_t i = 0; i < unknowns; i++) {
        const kp_variable *variable = kp_find(m, unknown[i], KP_REAL);
        if (!variable) return kp_report(m, fmi2Error);
        if (is_in(KP_MODEL->locals, variable->place)) {
            kp_fail(m, "%s is no output and no derivative.", variable->name);
            return kp_report(m, fmi2Error);
        }
        out[i] = m->changes[variable->place];
    }
    return fmi2OK;
}
