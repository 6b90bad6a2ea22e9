/* A system under the solver, with its events, as a plant. integration.py opens it. */
#include <float.h>
#include <math.h>

#include "pulses.h"
#include "solver.h"

/* An indicator chatters once it has crossed so many times in a row, each within this share of the
 * time since the start. Crossings that pile up, as a bouncing ball's do, reach that soon. */
#define RAPID_CROSSINGS 8
#define RAPID_GAP 1e-9
/* So many events within this share of a call's step are chatter too, whatever causes them. */
#define BURST_EVENTS 1000
#define BURST_SPAN 1e-4
/* Regula falsi needs no more rounds on a smooth indicator. After them, every other one bisects. */
#define SECANT_ROUNDS 8
/* After a crossing, steps grow by this factor until they are this share of the call's step. */
#define GROWTH_AFTER_CROSSING 16
#define FAIR_SHARE 1e-3

typedef struct {
    kp_course course;
    kp_ode ode;
    kp_solver *solver;
    const double *nominals; /* the system's, which an event may change */
    double elapsed;         /* since the call's start */

    /* A state event lies between the states `left` and course.x. `trial` is between them. */
    double *left;
    double *trial;
    double *rates_left;
    double *rates_right;
    double *z_right;
    double *z_trial;
    kp_scan scan;

    double *crossed_at; /* for each indicator */
    double *streak;     /* of its rapid crossings */
    double last_crossing;
    double burst_start;
    int burst;
} integration;

/* The least time that can be told apart within this call, in seconds. */
static double resolution(const kp_course *c) { return 8 * DBL_EPSILON * (c->start + c->step); }

/* Unless the model has given a reason, names the state that changes fastest for its size. */
static int solver_failed(integration *p, int status, double t, const double *x) {
    kp_course *c = &p->course;
    double *rates = x == p->trial ? p->left : p->trial;
    double top_speed = -1;
    int fastest = 0;
    c->now = fmax(c->now, t);
    if (status == KP_SOLVER_RHS_FAILED && c->plant.failure->kind) return 1;
    if (kp_course_derivatives(c, t, x, rates)) return 1;
    for (int i = 0; i < c->system->states; i++) {
        const double speed = fabs(rates[i]) / (p->nominals[i] + fabs(x[i]));
        if (speed > top_speed) {
            top_speed = speed;
            fastest = i;
        }
    }
    return kp_fail(c->plant.failure, KP_NO_PROGRESS, fastest, x[fastest]);
}

/* One step of x from `*elapsed`, which becomes `stop` exactly on reaching it. */
static int step_towards(integration *p, double *elapsed, double stop, double *x) {
    const double t = p->course.start + *elapsed;
    const double limit = stop - *elapsed;
    double taken;
    const int status = kp_solver_step(p->solver, &p->ode, t, limit, x, &taken);
    if (status) return solver_failed(p, status, t, x);
    *elapsed = taken == limit ? stop : fmin(*elapsed + taken, stop);
    return 0;
}

/* Sets x to the state at `stop`, integrated afresh from the state `left` at `from`. */
static int integrate_from_left(integration *p, double from, double stop, double *x) {
    kp_copy(x, p->left, p->course.system->states);
    kp_solver_restart(p->solver);
    while (from < stop)
        if (step_towards(p, &from, stop, x)) return 1;
    return 0;
}

/* The share of the bracket at which the first secant of a crossed indicator is zero. */
static double secant_share(const integration *p, double left_weight) {
    const kp_course *c = &p->course;
    double share = 1;
    for (int i = 0; i < c->system->indicator_count; i++) {
        const double left = left_weight * c->z[i];
        if (kp_crossed(c->z[i], p->z_right[i])) share = fmin(share, left / (left - p->z_right[i]));
    }
    return share;
}

/* Narrows the step from (`from`, left) to (elapsed, x) down to its first crossing, and ends just
 * past that. Regula falsi of the Illinois kind: an end that does not move loses half its weight. */
static int locate(integration *p, double from) {
    enum { NEITHER, LEFT, RIGHT } moved_before = NEITHER;
    kp_course *c = &p->course;
    const int states = c->system->states;
    const int count = c->system->indicator_count;
    const double margin = resolution(c) / 2;
    double left_weight = 1;
    for (int round = 1; p->elapsed - from > resolution(c); round++) {
        const int bisects = round > SECANT_ROUNDS && round % 2;
        const double share = bisects ? 0.5 : secant_share(p, left_weight);
        const double estimate = from + share * (p->elapsed - from);
        const double aim = fmin(fmax(estimate, from + margin), p->elapsed - margin);
        if (integrate_from_left(p, from, aim, p->trial)) return 1;
        if (kp_course_indicators(c, aim, p->trial, p->z_trial)) return 1;

        if (kp_course_crossed(c, p->z_trial) >= 0) {
            left_weight = moved_before == RIGHT ? left_weight / 2 : 1;
            moved_before = RIGHT;
            p->elapsed = aim;
            kp_copy(c->x, p->trial, states);
            kp_copy(p->z_right, p->z_trial, count);
        } else {
            left_weight = moved_before == LEFT ? left_weight * 2 : 1;
            moved_before = LEFT;
            from = aim;
            kp_copy(p->left, p->trial, states);
            kp_copy(c->z, p->z_trial, count);
        }
    }
    return 0;
}

static int note_crossings(integration *p) {
    kp_course *c = &p->course;
    const double t = c->start + p->elapsed;
    p->last_crossing = t;
    for (int i = 0; i < c->system->indicator_count; i++) {
        if (!kp_crossed(c->z[i], p->z_right[i])) continue;
        const int rapid = t - p->crossed_at[i] < RAPID_GAP * (c->start + c->step);
        p->streak[i] = rapid ? p->streak[i] + 1 : 0;
        p->crossed_at[i] = t;
        if (p->streak[i] >= RAPID_CROSSINGS) return kp_fail(c->plant.failure, KP_CHATTER, i, 0);
    }
    return 0;
}

/* After an event, which may have changed the state, the model and the nominals. */
static void restart_solver(integration *p) {
    kp_solver_restart(p->solver);
    kp_solver_set_nominals(p->solver, p->nominals);
}

static int handle_event(integration *p) {
    kp_course *c = &p->course;
    if (c->now - p->burst_start > BURST_SPAN * c->step) {
        p->burst = 0;
        p->burst_start = c->now;
    }
    p->burst++;
    if (p->burst > BURST_EVENTS + 2 * c->system->indicator_count)
        return kp_fail(c->plant.failure, KP_EVENT_BURST, p->burst, c->now - p->burst_start);
    if (kp_course_update(c, c->v)) return 1;
    restart_solver(p);
    return 0;
}

/* An indicator that has just crossed may soon come back, as a bouncing ball's does. So a step is no
 * longer than the time since the last crossing, once that is a fair share of the call. */
static double longest_step(const integration *p) {
    const kp_course *c = &p->course;
    const double since = c->start + p->elapsed - p->last_crossing;
    const double early = fmin(GROWTH_AFTER_CROSSING * since, FAIR_SHARE * c->step);
    return fmax(resolution(c), fmax(since, early));
}

/* Takes the step from (`from`, left) again, only up to a crossing that it has passed over. */
static int shorten_to_crossing(integration *p, double from) {
    kp_course *c = &p->course;
    const kp_path path = {
        .from = from,
        .to = p->elapsed,
        .x0 = p->left,
        .x1 = c->x,
        .rates0 = p->rates_left,
        .rates1 = p->rates_right,
        .z1 = p->z_right,
    };
    double found;
    if (kp_course_derivatives(c, c->start + from, p->left, p->rates_left)) return 1;
    if (kp_course_derivatives(c, c->start + p->elapsed, c->x, p->rates_right)) return 1;
    if (kp_scan_path(&p->scan, c, &path, &found)) return 1;
    if (found == p->elapsed) return 0;
    p->elapsed = found;
    if (integrate_from_left(p, from, found, c->x)) return 1;
    return kp_course_indicators(c, p->elapsed, c->x, p->z_right);
}

/* One accepted step towards `stop`, cut short at a state event. */
static int accepted_step(integration *p, double stop, int *event) {
    kp_course *c = &p->course;
    const double from = p->elapsed;
    if (!c->system->indicator_count) return step_towards(p, &p->elapsed, stop, c->x);
    kp_copy(p->left, c->x, c->system->states);
    if (step_towards(p, &p->elapsed, fmin(stop, from + longest_step(p)), c->x)) return 1;
    if (kp_course_indicators(c, p->elapsed, c->x, p->z_right)) return 1;
    if (shorten_to_crossing(p, from)) return 1;
    *event = kp_course_crossed(c, p->z_right) >= 0;
    if (*event) return locate(p, from) || note_crossings(p);
    kp_copy(c->z, p->z_right, c->system->indicator_count);
    return 0;
}

/* One step towards the call's end or the next time event, and the event at its end, if any. */
static int step_and_handle_event(integration *p) {
    kp_course *c = &p->course;
    const int timed = kp_course_interrupted(c);
    const double stop = timed ? fmax(c->next_time - c->start, p->elapsed) : c->step;
    int event = 0;
    int step_event = 0;
    if (p->elapsed < stop && accepted_step(p, stop, &event)) return 1;
    c->now = kp_course_at(c, p->elapsed);
    if (timed && p->elapsed == stop) {
        c->now = fmax(c->now, c->next_time);
        event = 1;
    }
    if (c->system->complete_step(c->system->self, c->now, c->x, c->v, &step_event)) return 1;
    if (event || step_event) return handle_event(p);
    return 0;
}

static int advance(void *self, double time, double step, const double *inputs,
                   const double *slopes) {
    integration *p = self;
    kp_course *c = &p->course;
    int changed;
    if (kp_course_begin(c, time, step, inputs, slopes, &changed)) return kp_course_failed(c);
    if (changed) restart_solver(p);
    p->elapsed = 0;
    while (p->elapsed < step)
        if (step_and_handle_event(p)) return kp_course_failed(c);
    return 0;
}

KP_EXPORT size_t kp_integration_bytes(const kp_system *system, const int *plan) {
    const int values =
        system->inputs + 4 * system->states + 5 * system->indicator_count + kp_scan_values(system);
    return sizeof(integration) + (size_t)values * sizeof(double) + kp_solver_bytes(plan);
}

/* `p` is zeroed memory of kp_integration_bytes. */
KP_EXPORT int kp_integration_open(integration *p, kp_system *system, double *x, double *v,
                                  double *slopes, const int *plan, const double *nominals,
                                  double tolerance) {
    double *block = (double *)(p + 1);
    const int states = system->states;
    const int count = system->indicator_count;
    if (kp_course_open(&p->course, system, x, v, slopes, &block)) return 1;
    p->course.plant.advance = advance;
    p->ode = (kp_ode){kp_course_derivatives, &p->course, plan};
    p->nominals = nominals;
    p->left = kp_take(&block, states);
    p->trial = kp_take(&block, states);
    p->rates_left = kp_take(&block, states);
    p->rates_right = kp_take(&block, states);
    kp_scan_open(&p->scan, system, &block);
    p->z_right = kp_take(&block, count);
    p->z_trial = kp_take(&block, count);
    p->crossed_at = kp_take(&block, count);
    p->streak = kp_take(&block, count);
    p->solver = (kp_solver *)block;
    kp_solver_init(p->solver, plan, tolerance, nominals);
    return 0;
}
