/* Parts with model exchange as one kp_system. system.py opens it, and mirrors these structs.
 * network.py says what sources and sinks are, and ordering.py what a stage is. */
#include <math.h>
#include <string.h>

#include "kp_native.h"

/* The next three are relative to a signal's size. A loop is solved once Newton's correction is
 * below the first, and that correction is still made. */
#define SOLVED 1e-10
/* An FMU with single precision, or with an iteration of its own, gets no nearer than this. */
#define NOISE 1e-6
/* Of a forward difference. It is above the usual 1e-8 for the sake of such FMUs. */
#define DIFFERENCE 1e-6
/* A Jacobian is kept while each iteration shrinks the correction by this factor. */
#define FAST_CONTRACTION 0.01
#define LEAST_DAMPING 1e-6
#define MOST_ITERATIONS 200
/* The equations for a loop's rates are linear. The second pass mends the Jacobian's error. */
#define RATE_PASSES 2
/* An input that moves by less than this share in an event has only been solved for again. */
#define SAME_INPUT (10 * SOLVED)
#define MOST_EVENT_ROUNDS 100

typedef struct {
    kp_system *system;
    const double *nominals;
    double next_time;
    int number; /* as `running` shows it */
    int first_state;
    int first_indicator;
    int first_source;
    int first_sink;
    int has_discrete_outputs;
    int wants_event;
} part;

typedef struct {
    const int *sources;
    const int *parts;
    double *lu; /* of a loop's Jacobian, row by row; NULL for a stage that is no loop */
    int *pivots;
    int source_count;
    int part_count;
    int factored;
} stage;

typedef struct {
    kp_system system;
    kp_failure failure;
    part *parts;
    stage *stages;
    const int *event_order;
    const int *row_starts; /* with `columns` and `gains`, the map from sources to sinks */
    const int *columns;
    const double *gains;
    const double *offsets;
    const int *copied; /* the sources that are states */
    const int *copied_states;
    const double *sizes; /* of each source */
    double *running;
    double *nominals;

    double *sources;
    double *accepted; /* the sources after the last step or event */
    double *source_rates;
    double *fresh; /* the sources as the parts have just given them */
    double *sinks;
    double *sink_rates;
    double *settled; /* the sinks as each part had them after its last event */
    double *state;   /* at which `sources` were found */
    double *work;    /* four vectors of the largest loop's size */

    double time;
    int part_count;
    int stage_count;
    int feeding_stages; /* the first stages, which the parts' inputs need */
    int copy_count;
    int source_count;
    int done; /* how many stages hold at `time` and `state`, or -1 */
    /* Where the last failure lies, or -1. */
    int failed_part;
    int failed_stage;
    int failed_source;
} coupled;

static void copy(double *to, const double *from, int count) {
    memcpy(to, from, (size_t)count * sizeof *to);
}

static int same(const double *a, const double *b, int count) {
    for (int i = 0; i < count; i++)
        if (a[i] != b[i]) return 0;
    return 1;
}

static int part_failed(coupled *c, const part *p) {
    c->failure = *p->system->failure;
    c->failed_part = (int)(p - c->parts);
    c->failed_stage = -1;
    c->failed_source = -1;
    return 1;
}

static int wiring_failed(coupled *c, int failed_stage, int source) {
    c->failed_part = -1;
    c->failed_stage = failed_stage;
    c->failed_source = source;
    return kp_fail(&c->failure, KP_OTHER, 0, 0);
}

/* Ends each call. What a rejected trial has left must not be the next one's first guess. */
static int leave(coupled *c, int failed) {
    *c->running = 0;
    if (failed) {
        copy(c->sources, c->accepted, c->source_count);
        c->done = -1;
    }
    return failed;
}

static inline double weighted_sum(const coupled *c, int sink, const double *sources) {
    double sum = 0;
    for (int k = c->row_starts[sink]; k < c->row_starts[sink + 1]; k++)
        sum += c->gains[k] * sources[c->columns[k]];
    return sum;
}

/* A part's inputs from the sources as they are. Its code is about to run. */
static inline const double *enter(coupled *c, const part *p) {
    const int end = p->first_sink + p->system->inputs;
    for (int i = p->first_sink; i < end; i++)
        c->sinks[i] = weighted_sum(c, i, c->sources) + c->offsets[i];
    *c->running = p->number;
    return c->sinks + p->first_sink;
}

/* Fills `fresh` for a stage: with its outputs, or with their rates if `dx` is not NULL. */
static inline int evaluate(coupled *c, const stage *s, const double *dx) {
    for (int k = 0; k < s->part_count; k++) {
        const part *p = c->parts + s->parts[k];
        const kp_system *system = p->system;
        const double *x = c->state + p->first_state;
        const double *v = enter(c, p);
        double *y = c->fresh + p->first_source;
        int failed;
        if (dx) {
            double *dv = c->sink_rates + p->first_sink;
            for (int i = 0; i < system->inputs; i++)
                dv[i] = weighted_sum(c, p->first_sink + i, c->source_rates);
            failed = system->output_rates(system->self, c->time, x, v, dx + p->first_state, dv, y);
        } else {
            failed = system->observe(system->self, c->time, x, v, y);
        }
        if (failed) return part_failed(c, p);
    }
    return 0;
}

/* As `evaluate`. It keeps a value that is not finite from the parts that would be fed it. */
static int evaluate_finite(coupled *c, const stage *s) {
    if (evaluate(c, s, NULL)) return 1;
    for (int i = 0; i < s->source_count; i++)
        if (!isfinite(c->fresh[s->sources[i]])) return wiring_failed(c, -1, s->sources[i]);
    return 0;
}

/* Gaussian elimination with partial pivoting. Nonzero for a singular matrix. */
static int factor(double *a, int *pivots, int n) {
    for (int j = 0; j < n; j++) {
        int best = j;
        for (int i = j + 1; i < n; i++)
            if (fabs(a[i * n + j]) > fabs(a[best * n + j])) best = i;
        if (!(fabs(a[best * n + j]) > 0)) return 1;
        pivots[j] = best;
        for (int k = j; k < n; k++) {
            const double moved = a[j * n + k];
            a[j * n + k] = a[best * n + k];
            a[best * n + k] = moved;
        }
        for (int i = j + 1; i < n; i++) {
            a[i * n + j] /= a[j * n + j];
            if (a[i * n + j] == 0) continue;
            for (int k = j + 1; k < n; k++) a[i * n + k] -= a[i * n + j] * a[j * n + k];
        }
    }
    return 0;
}

/* Newton's correction to a loop's `values`, of which the parts have made `fresh`. */
static void correction(const coupled *c, const stage *s, const double *values, double *change) {
    const int n = s->source_count;
    for (int i = 0; i < n; i++) change[i] = c->fresh[s->sources[i]] - values[s->sources[i]];
    for (int j = 0; j < n; j++) {
        const double pivot = change[s->pivots[j]];
        change[s->pivots[j]] = change[j];
        change[j] = pivot;
        for (int i = j + 1; i < n; i++) change[i] -= s->lu[i * n + j] * pivot;
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int k = i + 1; k < n; k++) change[i] -= s->lu[i * n + k] * change[k];
        change[i] /= s->lu[i * n + i];
    }
}

/* Factors I - dh/dy at the sources as they are, by forward differences. `fresh` is then h(y). */
KP_APART static int linearize(coupled *c, stage *s) {
    const int n = s->source_count;
    double *center = c->work + 3 * n;
    s->factored = 0;
    if (evaluate_finite(c, s)) return 1;
    for (int i = 0; i < n; i++) center[i] = c->fresh[s->sources[i]];
    for (int j = 0; j < n; j++) {
        double *source = c->sources + s->sources[j];
        const double value = *source;
        *source += DIFFERENCE * (c->sizes[s->sources[j]] + fabs(value));
        const double step = *source - value;
        const int failed = evaluate_finite(c, s);
        *source = value;
        if (failed) return 1;
        for (int i = 0; i < n; i++)
            s->lu[i * n + j] = -(c->fresh[s->sources[i]] - center[i]) / step;
        s->lu[j * n + j] += 1;
    }
    for (int i = 0; i < n; i++) c->fresh[s->sources[i]] = center[i];
    if (factor(s->lu, s->pivots, n)) return wiring_failed(c, (int)(s - c->stages), -1);
    s->factored = 1;
    return 0;
}

/* The largest share of its signal's size at `base` that a change has. */
static double relative(const coupled *c, const stage *s, const double *base, const double *change) {
    double largest = 0;
    for (int i = 0; i < s->source_count; i++) {
        const double share = fabs(change[i]) / (c->sizes[s->sources[i]] + fabs(base[i]));
        if (!(share <= largest)) largest = share;
    }
    return largest;
}

static void place(coupled *c, const stage *s, const double *base, double share,
                  const double *change) {
    for (int i = 0; i < s->source_count; i++)
        c->sources[s->sources[i]] = base[i] + share * change[i];
}

/* Solves y = h(y) from the last solution on, by Newton's method. A step is taken if the correction
 * after it is smaller. If it is not, the Jacobian is renewed, and after that the step is halved. */
static int solve_loop(coupled *c, stage *s) {
    const int n = s->source_count;
    double *base = c->work;
    double *change = base + n;
    double *next = change + n;
    int is_current = !s->factored; /* whether the Jacobian is that at `base` */
    double damping = 1;
    const int failed = is_current ? linearize(c, s) : evaluate_finite(c, s);
    if (failed) return 1;
    for (int i = 0; i < n; i++) base[i] = c->sources[s->sources[i]];
    correction(c, s, c->sources, change);
    for (int round = 0; round < MOST_ITERATIONS && damping > LEAST_DAMPING; round++) {
        const double size = relative(c, s, base, change);
        place(c, s, base, damping, change);
        if (size <= SOLVED) return 0;
        if (!evaluate_finite(c, s)) {
            const double wanted = is_current ? 1 - damping / 2 : FAST_CONTRACTION;
            correction(c, s, c->sources, next);
            if (relative(c, s, base, next) <= wanted * size) {
                for (int i = 0; i < n; i++) base[i] = c->sources[s->sources[i]];
                copy(change, next, n);
                is_current = 0;
                damping = 1;
                continue;
            }
        }
        place(c, s, base, 0, change);
        if (!is_current) {
            if (linearize(c, s)) return 1;
            correction(c, s, c->sources, change);
            is_current = 1;
        } else if (size <= NOISE) {
            return 0;
        } else {
            damping /= 2;
        }
    }
    s->factored = 0;
    return wiring_failed(c, (int)(s - c->stages), -1);
}

/* Finds the sources of the first `count` stages at a point. */
static int resolve(coupled *c, double t, const double *x, const double *v, int count) {
    const int states = c->system.states;
    const int inputs = c->system.inputs;
    c->failed_part = -1;
    const int is_known =
        c->done >= 0 && t == c->time && same(x, c->state, states) && same(v, c->sources, inputs);
    if (!is_known) {
        c->time = t;
        c->done = 0;
        for (int i = 0; i < states; i++) c->state[i] = x[i];
        for (int i = 0; i < inputs; i++) c->sources[i] = v[i];
        for (int k = 0; k < c->copy_count; k++) c->sources[c->copied[k]] = x[c->copied_states[k]];
    }
    for (; c->done < count; c->done++) {
        stage *s = c->stages + c->done;
        if (s->lu) {
            if (solve_loop(c, s)) return 1;
            continue;
        }
        const int feeds_a_part = c->done < c->feeding_stages;
        const int failed = feeds_a_part ? evaluate_finite(c, s) : evaluate(c, s, NULL);
        if (failed) return 1;
        for (int i = 0; i < s->source_count; i++)
            c->sources[s->sources[i]] = c->fresh[s->sources[i]];
    }
    return 0;
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    coupled *c = self;
    if (resolve(c, t, x, v, c->feeding_stages)) return leave(c, 1);
    for (const part *p = c->parts; p < c->parts + c->part_count; p++) {
        const kp_system *system = p->system;
        const int first = p->first_state;
        if (!system->states) continue;
        if (system->derivatives(system->self, t, x + first, enter(c, p), dx + first))
            return leave(c, part_failed(c, p));
    }
    return leave(c, 0);
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    coupled *c = self;
    if (resolve(c, t, x, v, c->feeding_stages)) return leave(c, 1);
    for (const part *p = c->parts; p < c->parts + c->part_count; p++) {
        const kp_system *system = p->system;
        if (!system->indicator_count) continue;
        double *own = z + p->first_indicator;
        if (system->indicators(system->self, t, x + p->first_state, enter(c, p), own))
            return leave(c, part_failed(c, p));
    }
    return leave(c, 0);
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    coupled *c = self;
    if (resolve(c, t, x, v, c->stage_count)) return leave(c, 1);
    for (int i = 0; i < c->system.outputs; i++)
        y[i] = weighted_sum(c, i, c->sources) + c->offsets[i];
    return leave(c, 0);
}

static int stage_rates(coupled *c, stage *s, const double *dx) {
    double *rates = c->source_rates;
    if (!s->lu) {
        if (evaluate(c, s, dx)) return 1;
        for (int i = 0; i < s->source_count; i++) rates[s->sources[i]] = c->fresh[s->sources[i]];
        return 0;
    }
    if (linearize(c, s)) return 1;
    for (int pass = 0; pass < RATE_PASSES; pass++) {
        if (evaluate(c, s, dx)) return 1;
        correction(c, s, rates, c->work);
        for (int i = 0; i < s->source_count; i++) rates[s->sources[i]] += c->work[i];
    }
    return 0;
}

/* The chain rule, through the same stages as the values. */
static int output_rates(void *self, double t, const double *x, const double *v, const double *dx,
                        const double *dv, double *dy) {
    coupled *c = self;
    double *rates = c->source_rates;
    if (resolve(c, t, x, v, c->stage_count)) return leave(c, 1);
    memset(rates, 0, (size_t)c->source_count * sizeof *rates);
    if (dv) copy(rates, dv, c->system.inputs);
    for (int k = 0; k < c->copy_count; k++) rates[c->copied[k]] = dx[c->copied_states[k]];
    for (int k = 0; k < c->stage_count; k++)
        if (stage_rates(c, c->stages + k, dx)) return leave(c, 1);
    for (int i = 0; i < c->system.outputs; i++) dy[i] = weighted_sum(c, i, rates);
    return leave(c, 0);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    coupled *c = self;
    *event = 0;
    if (resolve(c, t, x, v, c->feeding_stages)) return leave(c, 1);
    for (part *p = c->parts; p < c->parts + c->part_count; p++) {
        const kp_system *system = p->system;
        const double *own = x + p->first_state;
        if (system->complete_step(system->self, t, own, enter(c, p), &p->wants_event))
            return leave(c, part_failed(c, p));
        if (p->wants_event) *event = 1;
    }
    copy(c->accepted, c->sources, c->source_count);
    return leave(c, 0);
}

static int has_moved(const double *before, const double *after, int count, double share) {
    for (int i = 0; i < count; i++)
        if (!(fabs(after[i] - before[i]) <= share * fabs(before[i]) + share * share)) return 1;
    return 0;
}

/* One part's event. Its discrete outputs hold at once, as within one model: a part that ticks at
 * the same instant must read the new values. */
static int update_part(coupled *c, part *p, double t, double *x) {
    const kp_system *system = p->system;
    const double *after = c->sinks + p->first_sink;
    double *before = c->settled + p->first_sink;
    double *own = x + p->first_state;
    if (system->update(system->self, t, own, before, after, &p->next_time)) return 1;
    p->wants_event = 0;
    c->done = -1;
    copy(before, after, system->inputs);
    copy(c->nominals + p->first_state, p->nominals, system->states);
    if (!p->has_discrete_outputs) return 0;
    return system->observe(system->self, t, own, after, c->sources + p->first_source);
}

/* Whether a part is updated in this round of an event. Its sinks are renewed either way. */
static int is_due(coupled *c, const part *p, double t, int round) {
    const double *settled = c->settled + p->first_sink;
    const double *inputs = enter(c, p);
    if (round > 0) return has_moved(settled, inputs, p->system->inputs, SAME_INPUT);
    const int may_be_the_cause = p->wants_event || p->system->indicator_count || t >= p->next_time;
    return may_be_the_cause || has_moved(settled, inputs, p->system->inputs, 0);
}

/* The event goes round the parts until none of their inputs changes any more. */
static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    coupled *c = self;
    if (resolve(c, t, x, before, c->feeding_stages)) return leave(c, 1);
    for (const part *p = c->parts; p < c->parts + c->part_count; p++)
        copy(c->settled + p->first_sink, enter(c, p), p->system->inputs);
    for (int round = 0; round < MOST_EVENT_ROUNDS; round++) {
        int is_over = 1;
        if (resolve(c, t, x, after, c->feeding_stages)) return leave(c, 1);
        *next_time = INFINITY;
        for (int k = 0; k < c->part_count; k++) {
            part *p = c->parts + c->event_order[k];
            if (is_due(c, p, t, round)) {
                if (update_part(c, p, t, x)) return leave(c, part_failed(c, p));
                is_over = 0;
            }
            if (p->next_time < *next_time) *next_time = p->next_time;
        }
        if (is_over) {
            copy(c->accepted, c->sources, c->source_count);
            return leave(c, 0);
        }
    }
    return leave(c, wiring_failed(c, -1, -1));
}

KP_EXPORT void kp_coupled_open(coupled *c) {
    c->system.self = c;
    c->system.failure = &c->failure;
    c->system.derivatives = derivatives;
    c->system.observe = observe;
    c->system.output_rates = output_rates;
    c->system.indicators = indicators;
    c->system.complete_step = complete_step;
    c->system.update = update;
    c->done = -1;
    c->failed_part = -1;
    c->failed_stage = -1;
    c->failed_source = -1;
}
