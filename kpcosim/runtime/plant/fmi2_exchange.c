/* FMI 2.0 for model exchange. */
#include <math.h>
#include <string.h>

#include "instance.h"

#define NEVER 1e59 /* the standard library's infinity is 1e60 */
/* The steps of a model with delays are doubled below this share of the history's allowed error,
 * and never shortened below this share of the shortest lag, or of a second. */
#define SMALL_HISTORY_ERROR 0.05
#define LEAST_REACH 1e-6
#define READABLE (KP_INITIALIZING | KP_EXCHANGING | KP_TERMINATED)

KP_APART static int wrong_count(kp_instance *m, const char *function, size_t n, int expected) {
    kp_fail(m, "%s takes %d values, not %lu.", function, expected, (unsigned long)n);
    kp_report(m, fmi2Error);
    return 1;
}

static inline int is_misused(kp_instance *m, int phases, const char *function, size_t n,
                             int expected) {
    const int allowed = m && m->fmi.type == fmi2ModelExchange ? phases : 0;
    if (KP_OUT_OF_TURN(m, allowed, function)) return 1;
    return n != (size_t)expected && wrong_count(m, function, n, expected);
}

/* The point may be a trial of the importer's solver, which can then shorten its step. */
static fmi2Status report_point(kp_instance *m) {
    return kp_report(m, m->memory->phase == KP_CONTINUOUS ? fmi2Discard : fmi2Error);
}

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_EXCHANGING, __func__)) return fmi2Error;
    if (m->memory->phase == KP_EVENT) return fmi2OK;
    m->memory->phase = KP_EVENT;
    kp_chatters(m, *kp_time(m) >= m->memory->next_time); /* to give up is the importer's choice */
    return kp_status(m, kp_arrive(m));
}

/* Time events keep the importer's steps short enough for the history of the delays. */
static void limit_step(kp_instance *m, double error) {
    kp_memory *memory = m->memory;
    const double longest = kp_shortest_lag(m);
    double factor = 1;
    if (error > 1) factor = 0.5;
    else if (error < SMALL_HISTORY_ERROR) factor = 2;
    memory->reach = fmin(longest, fmax(factor * memory->reach, LEAST_REACH * fmin(longest, 1)));
    memory->next_time = fmin(memory->next_time, *kp_time(m) + memory->reach);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_EVENT, __func__)) return fmi2Error;
    const double error = KP_MODEL->delayed.size ? kp_history_error(m) : 0;
    memset(info, 0, sizeof *info);
    m->reinitialized = 0;
    if (KP_MODEL->has_events && kp_event(m)) return kp_status(m, 1);
    if (kp_refresh(m, KP_RATES)) return kp_status(m, 1);
    if (KP_MODEL->delayed.size) limit_step(m, error);
    info->terminateSimulation = m->memory->stopped;
    info->valuesOfContinuousStatesChanged = m->reinitialized;
    info->nextEventTimeDefined = m->memory->next_time < NEVER;
    info->nextEventTime = info->nextEventTimeDefined ? m->memory->next_time : 0;
    return kp_status(m, 0);
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_EVENT, __func__)) return fmi2Error;
    m->memory->phase = KP_CONTINUOUS;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    kp_instance *m = c;
    (void)no_rollback;
    if (KP_OUT_OF_TURN(m, KP_CONTINUOUS, __func__)) return fmi2Error;
    /* Not in fmi2SetTime: a solver may try a point past the end, and interpolate back. */
    if (kp_is_past_stop(m, *kp_time(m), KP_TICK)) return fmi2Error;
    int changed = -1;
    if (KP_MODEL->watched_count && kp_watch(m, m->values, &changed)) return kp_status(m, 1);
    /* An importer may have stepped over a time event. */
    *event = changed >= 0 || *kp_time(m) > m->memory->next_time;
    int failed = kp_arrive(m);
    if (!failed && !*event) failed = kp_refresh(m, KP_RATES);
    if (!failed && !*event && KP_MODEL->has_notices)
        failed = kp_refresh(m, KP_UNKNOWNS) || kp_review(m, m->values, KP_CHECK_ALWAYS, 1);
    *terminate = m->memory->stopped;
    return kp_status(m, failed);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_EXCHANGING, __func__)) return fmi2Error;
    if (*kp_time(m) != time) m->memory->fresh = 0;
    *kp_time(m) = time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, KP_EXCHANGING, __func__, n, KP_MODEL->states.size)) return fmi2Error;
    for (size_t i = 0; i < n; i++) {
        if (m->values[i] != x[i]) m->memory->fresh = 0;
        m->values[i] = x[i];
    }
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE, __func__, n, KP_MODEL->states.size)) return fmi2Error;
    const int failed = kp_refresh(m, KP_RATES);
    kp_copy(rates, kp_at(m, KP_MODEL->rates), (int)n);
    return failed ? report_point(m) : fmi2OK;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    kp_instance *m = c;
    if (is_misused(m, READABLE, __func__, n, KP_MODEL->margin_count)) return fmi2Error;
    if (!n) return fmi2OK;
    int changed;
    if (m->memory->phase == KP_INITIALIZING && kp_refresh(m, KP_UNKNOWNS)) return report_point(m);
    if (kp_watch(m, m->values, &changed)) return report_point(m);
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
    if (!(m->memory->phase & KP_STARTING)) { /* those of the start hold for the whole run */
        if (n) memcpy(nominals, m->nominals, n * sizeof *nominals);
        return fmi2OK;
    }
    if (kp_refresh(m, KP_UNKNOWNS)) return report_point(m);
    kp_call(m, KP_MODEL->nominals, m->values, nominals, NULL);
    return fmi2OK;
}
