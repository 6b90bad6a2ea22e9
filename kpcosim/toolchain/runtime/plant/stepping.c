/* A step of co-simulation: integration, and the events on the way. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "instance.h"

/* Three points at uneven distances, so that no regular wave looks like a straight line. */
#define FIRST_SHARE 0.381966
#define FIRST_REACH 1e-12
#define CHATTER_GAP 1e-9
#define CHATTER_EVENTS 1000

/* A point of the solution under the modes in use. Its time counts from the step's start. */
typedef struct {
    double s;
    int changed; /* a mode no longer holds */
    double *x, *margins;
} point;

enum { POINTS = 3 };

static size_t point_size(void) { return (size_t)(KP_MODEL->states.size + KP_MODEL->margin_count); }

size_t kp_points_size(void) { return POINTS * point_size(); }

/* Input i's derivative of this order, s after the step's start. */
static double extrapolate(const kp_instance *m, int i, int order, double s) {
    const double *rates = m->input_rates + KP_INPUT_ORDERS * i;
    double change = 0;
    for (int k = KP_INPUT_ORDERS; k > order; k--) change = (change + rates[k - 1]) * s / (k - order);
    return change + (order ? rates[order - 1] : m->step_inputs[i]);
}

static void move_to(kp_instance *m, double s) {
    *kp_at(m, KP_MODEL->time) = m->step_start + s;
    if (m->memory->interpolated)
        for (int i = 0; i < KP_MODEL->inputs.size; i++)
            kp_at(m, KP_MODEL->inputs)[i] = extrapolate(m, i, 0, s);
}

/* The solver's time counts from the step's start too, so it resolves a fast transient however late
 * in a run that comes. */
static int rhs(void *model, double s, const double *x, double *rates) {
    move_to(model, s);
    return kp_rates(model, x, rates);
}

static int explain(kp_instance *m, double s) {
    const double t = m->step_start + s;
    double *rates = kp_at(m, KP_MODEL->rates);
    if (m->failed_at >= t || rhs(m, s, m->values, rates) || kp_require_finite(m, rates)) return 1;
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
    return 0;
}

static int integrate(kp_instance *m, double *s, double end) {
    while (*s < end)
        if (step(m, s, end)) return 1;
    return 0;
}

static int note(kp_instance *m, double s, point *p) {
    move_to(m, s);
    if (kp_watch(m, m->values)) return 1;
    p->s = s;
    p->changed = kp_changed_mode(m) >= 0;
    memcpy(p->x, m->values, (size_t)KP_MODEL->states.size * sizeof *p->x);
    memcpy(p->margins, m->margins, (size_t)KP_MODEL->margin_count * sizeof *p->margins);
    return 0;
}

static void return_to(kp_instance *m, const point *p, double *s) {
    memcpy(m->values, p->x, (size_t)KP_MODEL->states.size * sizeof *p->x);
    kp_solver_restart(m->solver);
    *s = p->s;
}

static void exchange(point *a, point *b) {
    const point kept = *a;
    *a = *b;
    *b = kept;
}

static double resolution(const kp_instance *m, double s) {
    return 4 * DBL_EPSILON * (fabs(m->step_start) + s) + 1e-30;
}

/* The factor by which the next stretch may be longer than that from a to c, or 0 if a margin bends
 * so much that it might have dipped below zero unseen. */
static double trust(const kp_instance *m, const point *a, const point *b, const point *c) {
    const double share = (b->s - a->s) / (c->s - a->s);
    double growth = 1000;
    for (int i = 0; i < KP_MODEL->margin_count; i++) {
        const double first = a->margins[i], last = c->margins[i], rise = last - first;
        const double off = fabs(b->margins[i] - first - share * rise);
        const double bend = off / (share * (1 - share));
        if (!(off > 1e-13 * m->margin_sizes[i])) continue;
        if (fabs(rise) <= 4 * bend && fmin(first, last) <= bend && off > 1e-4 * m->memory->tolerance)
            return 0;
        growth = 2;
    }
    return growth;
}

/* Narrows the stretch from a, where the modes hold, to b, where one does not. */
static int locate(kp_instance *m, point *a, point *b, point *trial, double *s) {
    for (int round = 1;; round++) {
        const double width = b->s - a->s, least = resolution(m, b->s);
        if (width <= 2 * least) return 0;
        double share = 1;
        for (int i = 0; i < KP_MODEL->margin_count; i++)
            if (b->margins[i] < 0) share = fmin(share, a->margins[i] / (a->margins[i] - b->margins[i]));
        if (round % 3 == 0) share = 0.5; /* the secant alone may creep up from one side */
        return_to(m, a, s);
        const double goal = a->s + fmax(least, fmin(share * width, width - least));
        if (integrate(m, s, goal) || note(m, *s, trial)) return 1;
        exchange(trial->changed ? b : a, trial);
    }
}

static int take_event(kp_instance *m, point *p, double *s) {
    kp_memory *memory = m->memory;
    const double t = m->step_start + p->s;
    return_to(m, p, s);
    if (note(m, *s, p)) return 1;
    const int mode = kp_changed_mode(m);
    memory->chatter = t - memory->last_event < CHATTER_GAP ? memory->chatter + 1 : 0;
    memory->last_event = t;
    if (memory->chatter > CHATTER_EVENTS && mode >= 0)
        return kp_fail(m,
                       "At t = %.9g s the condition at %s chatters: each outcome leads straight to "
                       "the other. Replace the jump by a steep slope.",
                       t, KP_MODEL->mode_places[mode]);
    if (KP_MODEL->wavy) memory->reach = 0;
    return kp_settle(m, m->values) || note(m, *s, p);
}

static int integrate_with_events(kp_instance *m, double *s, double end) {
    kp_memory *memory = m->memory;
    point points[POINTS], *a = points, *b = points + 1, *c = points + 2;
    for (int i = 0; i < POINTS; i++) {
        points[i].x = m->points + (size_t)i * point_size();
        points[i].margins = points[i].x + KP_MODEL->states.size;
    }
    if (note(m, 0, a) || (a->changed && take_event(m, a, s))) return 1;
    while (*s < end) {
        const double shortest = 64 * resolution(m, *s);
        if (memory->reach == 0) memory->reach = KP_MODEL->wavy ? FIRST_REACH : INFINITY;
        const double goal = fmin(end, *s + fmax(memory->reach, shortest));
        if (step(m, s, *s + FIRST_SHARE * (goal - *s)) || note(m, *s, b)) return 1;
        if (step(m, s, goal) || note(m, *s, c)) return 1;
        const double width = c->s - a->s, growth = trust(m, a, b, c);
        if (growth == 0 && width > 2 * shortest) {
            memory->reach = width / 2;
            return_to(m, a, s);
            continue;
        }
        memory->reach = fmax(memory->reach, width * fmax(growth, 2));
        if (!b->changed && c->changed) {
            exchange(a, b);
            exchange(b, c);
        }
        if (b->changed && (locate(m, a, b, c, s) || take_event(m, b, s))) return 1;
        exchange(a, *s == b->s ? b : c);
    }
    return 0;
}

int kp_advance(kp_instance *m, double t, double h) {
    kp_memory *memory = m->memory;
    const int inputs = KP_MODEL->inputs.size;
    double s = 0;
    m->step_start = t;
    m->failed_at = -INFINITY;
    if (memory->interpolated)
        memcpy(m->step_inputs, kp_at(m, KP_MODEL->inputs), (size_t)inputs * sizeof(double));
    if (memory->jumped) {
        kp_solver_restart(m->solver);
        if (KP_MODEL->wavy) memory->reach = 0;
    }
    memory->jumped = memory->fresh = 0;
    int failed = KP_MODEL->modes.size ? integrate_with_events(m, &s, h) : integrate(m, &s, h);
    move_to(m, s);
    for (int i = 0; memory->interpolated && i < inputs; i++)
        for (int order = 1; order < KP_INPUT_ORDERS; order++)
            m->input_rates[KP_INPUT_ORDERS * i + order - 1] = extrapolate(m, i, order, s);
    /* The solver has seen the asserts hold at the end, unless an event came last or it had no work. */
    if (!failed && (KP_MODEL->modes.size || !KP_MODEL->states.size))
        failed = kp_refresh(m, KP_RATES);
    return failed;
}
