/* A step of co-simulation by the solver: integration, and the events on the way. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "instance.h"

/* Three points at uneven distances, so that no regular wave looks like a straight line. */
#define FIRST_SHARE 0.381966
/* In seconds. Stretches grow from this where a margin may swing at any pace. */
#define FIRST_REACH 1e-12
/* From stretch to stretch: where every margin is straight, and else. */
#define STRAIGHT_GROWTH 1000
#define GROWTH 2
/* A margin counts as straight within this share of its size, or of the tolerance. */
#define MARGIN_ROUND_OFF 1e-13
#define LEAST_BEND 1e-4
/* Of a step: a time event that is this near to its end is at its end. */
#define NEAR_END 1e-10

/* A point of the solution under the modes in use. Its time counts from the origin. */
typedef struct {
    double s;
    int changed; /* the first mode that no longer holds, or -1 */
    double *x;
    double *guesses;
    double *margins;
} point;

enum { POINTS = 3 };

/* The guesses, and the drivers that they belong to. */
static size_t accepted_size(void) {
    return (size_t)(KP_MODEL->unknowns.size + KP_MODEL->start_unknowns.size + kp_driver_count());
}

static size_t point_size(void) {
    return (size_t)(KP_MODEL->states.size + KP_MODEL->margin_count) + accepted_size();
}

size_t kp_points_size(void) { return POINTS * point_size(); }

/* Input i's derivative of this order, s after the step's start. */
static double extrapolate(const kp_instance *m, int i, int order, double s) {
    const double *rates = m->input_rates + KP_INPUT_ORDERS * i;
    double change = 0;
    for (int k = KP_INPUT_ORDERS; k > order; k--)
        change = (change + rates[k - 1]) * s / (k - order);
    return change + (order ? rates[order - 1] : m->step_inputs[i]);
}

static void move_to(kp_instance *m, double s) {
    *kp_time(m) = m->origin + s;
    if (m->memory->interpolated)
        for (int i = 0; i < KP_MODEL->inputs.size; i++)
            kp_at(m, KP_MODEL->inputs)[i] = extrapolate(m, i, 0, m->origin - m->step_start + s);
}

/* The solver's time counts from the origin too, so it resolves a fast transient however late
 * in a run that comes. */
static int rhs(void *model, double s, const double *x, double *rates) {
    move_to(model, s);
    return kp_rates(model, x, rates);
}

/* Why the solver has failed: the model's own reason, if it has given one. Returns 1. */
static int explain(kp_instance *m, double s) {
    const double t = m->origin + s;
    double *rates = kp_at(m, KP_MODEL->rates);
    if (m->fmi.failed_at >= t) return 1;
    if (rhs(m, s, m->values, rates) || kp_require_finite(m, rates)) return 1;
    int fastest = 0;
    for (int i = 0; i < KP_MODEL->states.size; i++)
        if (fabs(rates[i]) > fabs(rates[fastest])) fastest = i;
    return kp_fail(m,
                   "At t = %.9g s the solver cannot go on within its tolerance: the solution grows "
                   "without bound, chatters, or leaves the equations' domain. The fastest state is "
                   "%s = %g.",
                   t, KP_MODEL->variables[KP_MODEL->state_references[fastest]].name,
                   m->values[fastest]);
}

/* One of the solver's steps towards `end`. */
static int step(kp_instance *m, double *s, double end) {
    const kp_ode ode = {rhs, m, KP_MODEL->plan};
    const double limit = end - *s;
    double taken;
    if (kp_solver_step(m->solver, &ode, *s, limit, m->values, &taken)) return explain(m, *s);
    *s = taken == limit ? end : *s + taken;
    if (KP_MODEL->iterates) {
        move_to(m, *s);
        if (!kp_solve_on_path(m)) kp_accept(m);
    }
    return 0;
}

static int integrate(kp_instance *m, double *s, double end) {
    while (*s < end)
        if (step(m, s, end)) return 1;
    return 0;
}

/* Fills p from the present values. */
static int note(kp_instance *m, double s, point *p) {
    move_to(m, s);
    if (kp_watch(m, m->values, &p->changed)) return 1;
    p->s = s;
    memcpy(p->x, m->values, (size_t)KP_MODEL->states.size * sizeof *p->x);
    memcpy(p->guesses, m->guesses, accepted_size() * sizeof *p->x);
    memcpy(p->margins, m->margins, (size_t)KP_MODEL->margin_count * sizeof *p->margins);
    return p->changed < 0 ? kp_record(m, 0) : 0;
}

static void return_to(kp_instance *m, const point *p, double *s) {
    memcpy(m->values, p->x, (size_t)KP_MODEL->states.size * sizeof *p->x);
    memcpy(m->guesses, p->guesses, accepted_size() * sizeof *p->x);
    kp_solver_restart(m->solver);
    *s = p->s;
}

static void exchange(point *a, point *b) {
    const point kept = *a;
    *a = *b;
    *b = kept;
}

static double resolution(const kp_instance *m, double s) {
    return 4 * DBL_EPSILON * (fabs(m->origin) + s) + 1e-30;
}

/* The factor by which the next stretch may be longer than that from a to c, or 0 if a margin bends
 * so much that it might have dipped below zero unseen, or a delay's history is too coarse. */
static double allowed_growth(const kp_instance *m, const point *a, const point *b, const point *c) {
    const double share = (b->s - a->s) / (c->s - a->s);
    double growth = KP_MODEL->delayed.size ? GROWTH : STRAIGHT_GROWTH;
    if (KP_MODEL->delayed.size && c->changed < 0 && kp_history_error(m) > 1) return 0;
    for (int i = 0; i < KP_MODEL->margin_count; i++) {
        const double first = a->margins[i];
        const double last = c->margins[i];
        const double rise = last - first;
        const double off = fabs(b->margins[i] - first - share * rise);
        const double bend = off / (share * (1 - share));
        if (!(off > MARGIN_ROUND_OFF * m->margin_sizes[i])) continue;
        const int may_dip = fabs(rise) <= 4 * bend && fmin(first, last) <= bend;
        /* Three points miss the bend of an S, as from a wave's trough to just past its crest. */
        const int nears_zero = last > 0 && last < -rise;
        if ((may_dip || nears_zero) && off > LEAST_BEND * m->memory->tolerance) return 0;
        growth = GROWTH;
    }
    return growth;
}

/* Narrows the stretch from a, where the modes hold, to b, where one does not. */
static int locate(kp_instance *m, point *a, point *b, point *trial, double *s) {
    for (int round = 1;; round++) {
        const double width = b->s - a->s;
        const double least = resolution(m, b->s);
        if (width <= 2 * least) return 0;
        double share = 1;
        for (int i = 0; i < KP_MODEL->margin_count; i++)
            if (b->margins[i] < 0)
                share = fmin(share, a->margins[i] / (a->margins[i] - b->margins[i]));
        if (round % 3 == 0) share = 0.5; /* the secant alone may creep up from one side */
        return_to(m, a, s);
        const double goal = a->s + fmax(least, fmin(share * width, width - least));
        if (integrate(m, s, goal) || note(m, *s, trial)) return 1;
        exchange(trial->changed >= 0 ? b : a, trial);
    }
}

static int take_event(kp_instance *m) {
    kp_solver_restart(m->solver);
    if (KP_MODEL->wavy) m->memory->reach = 0;
    return kp_event(m);
}

static int take_state_event(kp_instance *m, const point *p, double *s) {
    return_to(m, p, s);
    move_to(m, *s);
    if (kp_chatters(m, 0))
        return kp_fail(m,
                       "At t = %.9g s the condition at %s chatters: each outcome leads straight to "
                       "the other. Replace the jump by a steep slope.",
                       *kp_time(m), KP_MODEL->mode_places[p->changed]);
    return kp_arrive(m) || take_event(m);
}

static int take_time_event(kp_instance *m, double *s) {
    m->origin = m->memory->next_time;
    *s = 0;
    move_to(m, 0);
    if (kp_chatters(m, 1))
        return kp_fail(m, "At t = %.9g s time events follow each other without end.", m->origin);
    return kp_arrive(m) || take_event(m);
}

/* Up to `end`, or through the first state event before it. `taken` says which. */
static int integrate_and_watch(kp_instance *m, double *s, double end, int *taken) {
    kp_memory *memory = m->memory;
    const int cautious = KP_MODEL->wavy || KP_MODEL->delayed.size;
    point points[POINTS];
    point *a = points;
    point *b = points + 1;
    point *c = points + 2;
    for (int i = 0; i < POINTS; i++) {
        points[i].x = m->points + (size_t)i * point_size();
        points[i].guesses = points[i].x + KP_MODEL->states.size;
        points[i].margins = points[i].guesses + accepted_size();
    }
    /* The modes have been settled here, so only round-off could speak against them. */
    if (note(m, *s, a)) return 1;
    while (*s < end) {
        const double shortest = 64 * resolution(m, *s);
        if (memory->reach == 0) memory->reach = cautious ? FIRST_REACH : INFINITY;
        if (KP_MODEL->delayed.size) memory->reach = fmin(memory->reach, kp_shortest_lag(m));
        const double goal = fmin(end, *s + fmax(memory->reach, shortest));
        if (step(m, s, *s + FIRST_SHARE * (goal - *s)) || note(m, *s, b)) return 1;
        if (step(m, s, goal) || note(m, *s, c)) return 1;
        const double width = c->s - a->s;
        const double growth = allowed_growth(m, a, b, c);
        if (growth == 0 && width > 2 * shortest) {
            memory->reach = width / 2;
            return_to(m, a, s);
            continue;
        }
        memory->reach = fmax(memory->reach, width * fmax(growth, GROWTH));
        if (b->changed < 0 && c->changed >= 0) {
            exchange(a, b);
            exchange(b, c);
        }
        *taken = b->changed >= 0;
        if (*taken) return locate(m, a, b, c, s) || take_state_event(m, b, s);
        exchange(a, c);
    }
    return 0;
}

/* A time event at the step's end is left for the next step, which starts at exactly its time. */
static int integrate_with_events(kp_instance *m, double *s, double h) {
    kp_memory *memory = m->memory;
    const double near = NEAR_END * h + 4 * resolution(m, h);
    const int pending = kp_event_is_pending(m);
    kp_take_back(m);
    if (*kp_time(m) == memory->next_time) m->origin = memory->next_time;
    move_to(m, 0);
    if (pending && take_event(m)) return 1;
    while (!memory->stopped) {
        const double ahead = memory->next_time - m->origin;
        const double end = h - (m->origin - m->step_start);
        const int interrupted = ahead < end - near;
        int taken = 0;
        const double stop = interrupted ? ahead : end;
        const int watches = KP_MODEL->watched_count || KP_MODEL->delayed.size;
        const int failed =
            watches ? integrate_and_watch(m, s, stop, &taken) : integrate(m, s, stop);
        if (failed) return 1;
        if (taken) continue;
        if (interrupted) {
            if (take_time_event(m, s)) return 1;
            continue;
        }
        move_to(m, *s);
        if (ahead <= end + near) *kp_time(m) = memory->next_time;
        return kp_arrive(m);
    }
    return 0;
}

/* The inputs' derivatives become those at this time after the step's start. */
static void carry_input_rates(kp_instance *m, double s) {
    for (int i = 0; i < KP_MODEL->inputs.size; i++)
        for (int order = 1; order < KP_INPUT_ORDERS; order++)
            m->input_rates[KP_INPUT_ORDERS * i + order - 1] = extrapolate(m, i, order, s);
}

int kp_advance(kp_instance *m, double s, double h) {
    kp_memory *memory = m->memory;
    const int inputs = KP_MODEL->inputs.size;
    const int has_events = KP_MODEL->has_events;
    if (memory->interpolated)
        memcpy(m->step_inputs, kp_at(m, KP_MODEL->inputs), (size_t)inputs * sizeof(double));
    if (memory->jumped) kp_solver_restart(m->solver);
    const int failed = has_events ? integrate_with_events(m, &s, h) : integrate(m, &s, h);
    memory->jumped = 0;
    memory->fresh = 0;
    if (failed || !has_events) move_to(m, s);
    if (memory->interpolated) carry_input_rates(m, m->origin - m->step_start + s);
    if (failed) return 1;
    /* The solver has seen the asserts hold at the end, unless an event came last or it had no work.
     */
    if (!KP_MODEL->check_count || (!has_events && KP_MODEL->states.size)) return 0;
    return kp_rates(m, m->values, kp_at(m, KP_MODEL->rates));
}
