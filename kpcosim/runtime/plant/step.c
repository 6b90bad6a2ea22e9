/* A step of co-simulation: as much of it as can be by series_step.h, and the rest by the solver. */
#include "instance.h"

#define MOST_PIECES 4 /* with more, the implicit method is the quicker */
#define LONGEST_PAUSE 256 /* steps */
/* Factors on the longest step to try: on one that was too long, after a success, and after a step
 * that was left to the solver. The model may have moved to where longer ones serve. */
#define BACK_OFF 0.9
#define SLOW_RECOVERY 1.001
#define QUICK_RECOVERY 2

static inline kp_series_verdict sum(kp_instance *m, double step) {
    kp_memory *memory = m->memory;
    const kp_series_verdict verdict = KP_MODEL->series->step(
        m->values, m->nominals, memory->tolerance, step, m->series_work);
    if (verdict == KP_SERIES_TOO_LONG) memory->series.longest = BACK_OFF * step;
    return verdict;
}

static int may_try(const kp_series *series, double step) {
    return !series->longest || step <= series->longest;
}

/* Of a step that is too long for one piece. Returns how much of it they have taken. */
KP_APART static double sum_in_pieces(kp_instance *m, double h) {
    double s = 0;
    for (int pieces = 2; pieces <= MOST_PIECES && s < h;) {
        const double step = (h - s) / pieces;
        if (!may_try(&m->memory->series, step)) {
            pieces++;
            continue;
        }
        const kp_series_verdict verdict = sum(m, step);
        if (verdict == KP_SERIES_NOT_LINEAR) break;
        if (verdict == KP_SERIES_TAKEN) {
            pieces--;
            s = pieces ? s + step : h;
        }
    }
    return s;
}

/* Returns how much of the step it has taken. */
static double by_series(kp_instance *m, double h) {
    kp_series *series = &m->memory->series;
    if (series->wait > 0) {
        series->wait--;
        return 0;
    }
    const kp_series_verdict whole = may_try(series, h) ? sum(m, h) : KP_SERIES_TOO_LONG;
    double s = 0;
    if (whole == KP_SERIES_TAKEN) s = h;
    else if (whole == KP_SERIES_TOO_LONG) s = sum_in_pieces(m, h);
    /* A model that does not suit is asked less and less often. */
    if (s == h) series->pause = 0;
    else if (series->pause < LONGEST_PAUSE) series->pause = 2 * series->pause + 1;
    series->wait = series->pause;
    series->longest *= s == h ? SLOW_RECOVERY : QUICK_RECOVERY;
    return s;
}

static int advance(kp_instance *m, double t, double h) {
    kp_memory *memory = m->memory;
    const int may_sum = KP_MODEL->series && !KP_MODEL->has_events && !memory->interpolated;
    const double s = may_sum && h > 0 ? by_series(m, h) : 0;
    m->origin = t;
    m->step_start = t;
    m->fmi.failed_at = -INFINITY;
    if (s > 0) memory->jumped = 1;
    if (s == 0 || s < h) return kp_advance(m, s, h);
    memory->fresh = 0;
    *kp_time(m) = t + h;
    return 0;
}

fmi2Status kp_do_step(kp_instance *m, double t, double h) {
    int failed = m->memory->stopped ? 0 : advance(m, t, h);
    if (!failed && KP_MODEL->has_notices)
        failed = kp_solve(m, m->values) || kp_review(m, m->values, KP_CHECK_ALWAYS, 1);
    const fmi2Status status = failed || m->warned ? kp_status(m, failed) : fmi2OK;
    return !failed && m->memory->stopped ? fmi2Discard : status;
}
