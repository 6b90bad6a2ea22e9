/* FMI 2.0 for co-simulation. */
#include <math.h>

#include "instance.h"

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                        const fmi2Integer orders[], fmi2Real values[]) {
    (void)vr, (void)orders, (void)values;
    return n ? kp_unsupported(c, __func__) : fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_rollback) {
    kp_instance *m = c;
    (void)no_rollback;
    if (KP_OUT_OF_TURN(m, KP_STEPPING, __func__)) return fmi2Error;
    if (!(h >= 0 && isfinite(h))) {
        kp_fail(m, "A step must go forward, and not by %g s.", h);
        return kp_report(m, fmi2Error);
    }
    const double now = *kp_time(m);
    const double gap = fabs(t - now) - KP_STEP_ROUND_OFF * h - KP_TIME_ROUND_OFF * fabs(now);
    if (!kp_is_negligible(gap, h)) {
        kp_fail(m, "The step starts at %.15g s, and the last one ended at %.15g s.", t, now);
        return kp_report(m, fmi2Error);
    }
    if (t + h > m->fmi.stop_time) {
        const double slack = KP_STEP_ROUND_OFF * h + fmin(KP_TICK, KP_MOST_TICK_SHARE * h);
        if (kp_is_past_stop(m, t + h, slack)) return fmi2Error;
    }
    return kp_do_step(m, t, h);
}

fmi2Status fmi2CancelStep(fmi2Component c) { return kp_unsupported(c, __func__); }

/* Discard is the standard's answer for a status that is not available. */
fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = *kp_time(c);
    return fmi2OK;
}

fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *value = ((kp_instance *)c)->memory->stopped;
    return fmi2OK;
}

fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) {
    (void)c, (void)kind, (void)value;
    return fmi2Discard;
}
