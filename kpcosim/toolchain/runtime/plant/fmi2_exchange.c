/* FMI 2.0 for model exchange. */
#include <math.h>
#include <string.h>

#include "instance.h"

#define READABLE (KP_INITIALIZING | KP_EXCHANGING | KP_TERMINATED)

static int is_misused(kp_instance *m, int phases, const char *function, size_t n, int expected) {
    if (kp_out_of_turn(m, m && m->type == fmi2ModelExchange ? phases : 0, function)) return 1;
    if (n == (size_t)expected) return 0;
    kp_fail(m, "%s takes %d values, not %lu.", function, expected, (unsigned long)n);
    kp_report(m, fmi2Error);
    return 1;
}

/* The point may be a trial of the importer's solver, which can then shorten its step. */
static fmi2Status report_point(kp_instance *m) {
    return kp_report(m, m->memory->phase == KP_CONTINUOUS ? fmi2Discard : fmi2Error);
}

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_EXCHANGING, __func__)) return fmi2Error;
    m->memory->phase = KP_EVENT;
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_EVENT, __func__)) return fmi2Error;
    memset(info, 0, sizeof *info);
    if (KP_MODEL->modes.size) {
        m->memory->fresh = 0;
        if (kp_settle(m, m->values)) return kp_report(m, fmi2Error);
    }
    return kp_refresh(m, KP_RATES) ? kp_report(m, fmi2Error) : fmi2OK;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_EVENT, __func__)) return fmi2Error;
    m->memory->phase = KP_CONTINUOUS;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    kp_instance *m = c;
    (void)no_rollback;
    if (kp_out_of_turn(m, KP_CONTINUOUS, __func__)) return fmi2Error;
    *event = *terminate = fmi2False;
    if (KP_MODEL->modes.size) {
        if (kp_watch(m, m->values)) return kp_report(m, fmi2Error);
        *event = kp_changed_mode(m) >= 0;
    }
    if (!*event && kp_refresh(m, KP_RATES)) return kp_report(m, fmi2Error);
    return kp_report_warnings(m, 0);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_EXCHANGING, __func__)) return fmi2Error;
    if (*kp_at(m, KP_MODEL->time) != time) m->memory->fresh = 0;
    *kp_at(m, KP_MODEL->time) = time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, KP_EXCHANGING, __func__, n, KP_MODEL->states.size)) return fmi2Error;
    if (n && memcmp(m->values, x, n * sizeof *x)) {
        memcpy(m->values, x, n * sizeof *x);
        m->memory->fresh = 0;
    }
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE, __func__, n, KP_MODEL->states.size)) return fmi2Error;
    const int failed = kp_refresh(m, KP_RATES);
    if (n) memcpy(rates, kp_at(m, KP_MODEL->rates), n * sizeof *rates);
    return failed ? report_point(m) : fmi2OK;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE, __func__, n, KP_MODEL->margin_count)) return fmi2Error;
    if (!n) return fmi2OK;
    if ((m->memory->phase == KP_INITIALIZING && kp_refresh(m, KP_UNKNOWNS)) || kp_watch(m, m->values))
        return report_point(m);
    memcpy(indicators, m->indicators, n * sizeof *indicators);
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE, __func__, n, KP_MODEL->states.size)) return fmi2Error;
    if (m->memory->phase == KP_INITIALIZING && kp_refresh(m, KP_UNKNOWNS)) return report_point(m);
    if (n) memcpy(x, m->values, n * sizeof *x);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE | KP_INSTANTIATED, __func__, n, KP_MODEL->states.size))
        return fmi2Error;
    if (m->memory->phase & KP_STARTING && kp_refresh(m, KP_UNKNOWNS)) return report_point(m);
    kp_call(m, KP_MODEL->nominals, m->values, nominals, NULL);
    return fmi2OK;
}
