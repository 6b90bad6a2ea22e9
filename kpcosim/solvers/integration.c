/* A system under the solver, with its events, as a plant. integration.py is the same in Python. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "pulses.h"
#include "solver.h"

#define RAPID_GAP 1e-9 /* relative to the time */
#define RAPID_CROSSINGS 8
#define BURST_EVENTS 1000
#define BURST_SPAN 1e-4 /* relative to the call's step */

typedef struct {
    kp_course course;
    kp_ode ode;
    kp_solver *solver;
    const double *nominals;
    double elapsed;          /* since the call's start */
    double *left, *trial;    /* states that bracket a state event, with x */
    double *rates_left, *rates_right;
    kp_scan scan;
    double *z_right, *z_trial;
    double *crossed_at, *streak; /* for each indicator */
    double last_crossing, burst_start;
    int burst;
} integration;

static void copy(double *to, const double *from, int count) {
    memcpy(to, from, (size_t)count * sizeof *to);
}

static double resolution(const kp_course *c) { return 8 * DBL_EPSILON * (c->start + c->step); }

static int solver_failed(integration *p, int status, double t, const double *x) {
    kp_course *c = &p->course;
    double *rates = x == p->trial ? p->left : p->trial, most = -1;
    int fastest = 0;
    c->now = fmax(c->now, t);
    if (status == KP_SOLVER_RHS_FAILED && c->plant.failure->kind) return 1;
    if (kp_course_derivatives(c, t, x, rates)) return 1;
    for (int i = 0; i < c->system->states; i++) {
        const double speed = fabs(rates[i]) / (p->nominals[i] + fabs(x[i]));
        if (speed > most) most = speed, fastest = i;
    }
    return kp_fail(c->plant.failure, KP_NO_PROGRESS, fastest, x[fastest]);
}

/* One step of x from `*elapsed`, which becomes `stop` exactly on reaching it. */
static int step_towards(integration *p, double *elapsed, double stop, double *x) {
    const double t = p->course.start + *elapsed, limit = stop - *elapsed;
    double taken;
    const int status = kp_solver_step(p->solver, &p->ode, t, limit, x, &taken);
    if (status) return solver_failed(p, status, t, x);
    *elapsed = taken == limit ? stop : fmin(*elapsed + taken, stop);
    return 0;
}

/* Narrows the step from (`from`, left) to (elapsed, x) down to its first crossing, and ends just
 * past that. Regula falsi, with a growing push against an end that does not move. */
static int locate(integration *p, double from) {
    kp_course *c = &p->course;
    const int n = c->system->states, count = c->system->indicator_count;
    double weight = 1; /* of the left end's indicators */
    for (int round = 1, side = 0; p->elapsed - from > resolution(c); round++) {
        double share = 1, reached = from;
        for (int i = 0; i < count; i++)
            if ((p->z_right[i] > 0) != (c->z[i] > 0))
                share = fmin(share, weight * c->z[i] / (weight * c->z[i] - p->z_right[i]));
        if (round > 8 && round % 2) share = 0.5;
        const double aim = fmin(fmax(from + share * (p->elapsed - from), from + resolution(c) / 2),
                                p->elapsed - resolution(c) / 2);
        copy(p->trial, p->left, n);
        kp_solver_restart(p->solver);
        while (reached < aim)
            if (step_towards(p, &reached, aim, p->trial)) return 1;
        if (kp_course_indicators(c, aim, p->trial, p->z_trial)) return 1;

        const int moved = kp_course_crossed(c, p->z_trial) >= 0 ? 1 : -1;
        weight = moved != side ? 1 : moved > 0 ? weight / 2 : weight * 2;
        side = moved;
        *(moved > 0 ? &p->elapsed : &from) = aim;
        copy(moved > 0 ? c->x : p->left, p->trial, n);
        copy(moved > 0 ? p->z_right : c->z, p->z_trial, count);
    }
    return 0;
}

static int note_crossings(integration *p) {
    kp_course *c = &p->course;
    const double t = p->last_crossing = c->start + p->elapsed;
    for (int i = 0; i < c->system->indicator_count; i++) {
        if ((p->z_right[i] > 0) == (c->z[i] > 0)) continue;
        const int rapid = t - p->crossed_at[i] < RAPID_GAP * (c->start + c->step);
        p->streak[i] = rapid ? p->streak[i] + 1 : 0;
        p->crossed_at[i] = t;
        if (p->streak[i] >= RAPID_CROSSINGS) return kp_fail(c->plant.failure, KP_CHATTER, i, 0);
    }
    return 0;
}

static int handle_event(integration *p) {
    kp_course *c = &p->course;
    if (c->now - p->burst_start > BURST_SPAN * c->step) p->burst = 0, p->burst_start = c->now;
    if (++p->burst > BURST_EVENTS + 2 * c->system->indicator_count)
        return kp_fail(c->plant.failure, KP_EVENT_BURST, p->burst, c->now - p->burst_start);
    kp_solver_restart(p->solver);
    return kp_course_update(c, c->v);
}

/* An indicator that has just crossed may soon come back, as a bouncing ball's does. So a step is no
 * longer than the time since the last crossing, once that is a fair share of the call. */
static double reach(const integration *p) {
    const kp_course *c = &p->course;
    const double since = c->start + p->elapsed - p->last_crossing;
    return fmax(resolution(c), fmax(since, fmin(16 * since, 1e-3 * c->step)));
}

/* Takes the step from (`from`, left) again, only up to a crossing that it has passed over. */
static int shorten_to_crossing(integration *p, double from) {
    kp_course *c = &p->course;
    const kp_path path = {from,          p->elapsed,     p->left,   c->x,
                          p->rates_left, p->rates_right, p->z_right};
    double found;
    if (kp_course_derivatives(c, c->start + from, p->left, p->rates_left) ||
        kp_course_derivatives(c, c->start + p->elapsed, c->x, p->rates_right) ||
        kp_scan_path(&p->scan, c, &path, &found))
        return 1;
    if (found == p->elapsed) return 0;
    copy(c->x, p->left, c->system->states);
    kp_solver_restart(p->solver);
    for (p->elapsed = from; p->elapsed < found;)
        if (step_towards(p, &p->elapsed, found, c->x)) return 1;
    return kp_course_indicators(c, p->elapsed, c->x, p->z_right);
}

/* One accepted step towards `stop`, cut short at a state event. */
static int accepted_step(integration *p, double stop, int *event) {
    kp_course *c = &p->course;
    const double from = p->elapsed;
    if (!c->system->indicator_count) return step_towards(p, &p->elapsed, stop, c->x);
    copy(p->left, c->x, c->system->states);
    if (step_towards(p, &p->elapsed, fmin(stop, from + reach(p)), c->x) ||
        kp_course_indicators(c, p->elapsed, c->x, p->z_right) || shorten_to_crossing(p, from))
        return 1;
    *event = kp_course_crossed(c, p->z_right) >= 0;
    if (*event) return locate(p, from) || note_crossings(p);
    copy(c->z, p->z_right, c->system->indicator_count);
    return 0;
}

static int advance(void *self, double time, double step, const double *inputs,
                   const double *slopes) {
    integration *p = self;
    kp_course *c = &p->course;
    int changed;
    if (kp_course_begin(c, time, step, inputs, slopes, &changed)) return kp_course_failed(c);
    if (changed) kp_solver_restart(p->solver);
    for (p->elapsed = 0; p->elapsed < step;) {
        const int timed = kp_course_interrupted(c);
        const double stop = timed ? fmax(c->next_time - time, p->elapsed) : step;
        int event = 0, asked = 0;
        if (p->elapsed < stop && accepted_step(p, stop, &event)) return kp_course_failed(c);
        c->now = kp_course_at(c, p->elapsed);
        if (timed && p->elapsed == stop) c->now = fmax(c->now, c->next_time), event = 1;
        if (c->system->complete_step(c->system->self, c->now, c->x, c->v, &asked) ||
            ((event || asked) && handle_event(p)))
            return kp_course_failed(c);
    }
    return 0;
}

KP_EXPORT size_t kp_integration_bytes(const kp_system *system, const int *plan) {
    const int values =
        system->inputs + 4 * system->states + 5 * system->indicator_count + kp_scan_values(system);
    return sizeof(integration) + (size_t)values * sizeof(double) + kp_solver_bytes(plan);
}

/* `memory` is zeroed, and starts with the plant afterwards. */
KP_EXPORT int kp_integration_open(void *memory, kp_system *system, double *x, double *v,
                                  double *slopes, const int *plan, const double *nominals,
                                  double tolerance) {
    integration *p = memory;
    double *block = (double *)(p + 1);
    const int n = system->states, count = system->indicator_count;
    if (kp_course_open(&p->course, system, x, v, slopes, &block)) return 1;
    p->course.plant.advance = advance;
    p->ode = (kp_ode){kp_course_derivatives, &p->course, plan};
    p->nominals = nominals;
    p->left = kp_take(&block, n);
    p->trial = kp_take(&block, n);
    p->rates_left = kp_take(&block, n);
    p->rates_right = kp_take(&block, n);
    kp_scan_open(&p->scan, system, &block);
    p->z_right = kp_take(&block, count);
    p->z_trial = kp_take(&block, count);
    p->crossed_at = kp_take(&block, count);
    p->streak = kp_take(&block, count);
    p->solver = (kp_solver *)block;
    kp_solver_init(p->solver, plan, tolerance, nominals);
    return 0;
}
