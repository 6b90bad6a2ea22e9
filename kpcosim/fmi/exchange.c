/* A model-exchange FMU as a kp_system. exchange.py opens it, and mirrors these structs. */
#include <math.h>
#include <stdbool.h>

#include "fmu.h"

#define MOST_EVENT_ITERATIONS 1000
/* Of the difference that gives an output's own dependence on time: in seconds, and relative. */
#define TIME_STEP 1e-7
#define RELATIVE_TIME_STEP 1e-9
/* A nominal value outside these is a slip of the exporter. Some report 0. */
#define LEAST_NOMINAL 1e-15
#define MOST_NOMINAL 1e15
/* A speed below this is none: dividing by it could overflow. */
#define STANDSTILL 1e-200

typedef struct {
    kp_call call;
    const unsigned *unknowns;
    const unsigned *knowns;
    double *seeds;
    double *results;
    const int *input_slots; /* of each input among the seeds, or -1 */
    const double *input_factors;
    const int *slots; /* of each of the `count` derivatives among the results */
    const double *factors;
    size_t unknown_count;
    size_t known_count;
    size_t seed_count;
    size_t result_count;
    int count;
} directional;

/* A limit beyond which the FMU refuses to be evaluated. See ranges.py. */
typedef struct {
    int place; /* in a point, which is the states and then the inputs */
    int side;
    double value;
    double reach; /* how far beyond it the model is continued */
    const char *refusal;
} range_limit;

typedef struct {
    kp_system system;
    kp_fmu *fmu;

    /* A function is NULL where the FMU needs no such call. */
    kp_call set_time;
    kp_call set_states;
    kp_call get_states;
    kp_call get_derivatives;
    kp_call get_indicators;
    kp_call get_nominals;
    kp_call complete;
    kp_call enter_event;
    kp_call iterate;
    kp_call leave_event;

    directional of_outputs;
    int (*trust)(double t, const double *x, const double *v);
    const int *state_of; /* for each output, the state that it is, or -1 */
    const int *derived;  /* the outputs that move between events, and are no states */
    const double *factors;
    const double *input_sizes;
    const double *declared_nominals;
    const range_limit *limits;

    double *nominals;
    double *state;    /* the FMU's */
    double *inside;   /* a point, moved onto the limits that it was beyond */
    double *mirrored; /* that point, mirrored at those limits */
    double *shifted;  /* a point of a difference */
    double *spare;    /* room for the states, the outputs or the indicators */
    double *outputs;  /* two sets, for a difference */

    double step; /* of a difference, relative to each value's size */
    double time;
    double last_event; /* by the FMU's clock */
    double event_time; /* of the next time event, by the FMU's clock */
    int derived_count;
    int limit_count;
    int forgets_ticks; /* see `note_event_time` */
    int trusted; /* whether to use `of_outputs`, or -1 before `trust` has been asked */
    int placed;  /* whether the FMU is known to be at `time` and `state` */
} model;

/* fmi2EventInfo */
typedef struct {
    int again;
    int terminate;
    int nominals_changed;
    int states_changed;
    int timed;
    double time;
} event_info;

static int vector_call(model *m, const kp_call *call, double *values, int count) {
    if (!call->function) return 0;
    return KP_CALL(m->fmu, *call, (void *, double *, size_t), m->fmu->component, values,
                   (size_t)count);
}

/* Round-off must not leave the FMU's clock short of an event. */
static double clock_at(const model *m, double t) {
    const double start = m->fmu->start_time;
    const double least = t >= m->event_time - start ? m->event_time : m->last_event;
    return start + t > least ? start + t : least;
}

static inline int set_point(model *m, double t, const double *x, const double *v) {
    kp_fmu *fmu = m->fmu;
    const int moves = kp_renew(m->state, x, m->system.states);
    if (m->placed && !moves && t == m->time) {
        m->placed = !kp_fmu_write(fmu, v, 0);
        return !m->placed;
    }
    /* Both the time and the states: some FMUs do not evaluate again for a new time alone. */
    m->placed = 0;
    m->time = t;
    if (KP_CALL(fmu, m->set_time, (void *, double), fmu->component, clock_at(m, t))) return 1;
    if (kp_fmu_write(fmu, v, 0)) return 1;
    if (vector_call(m, &m->set_states, m->state, m->system.states)) return 1;
    m->placed = 1;
    return 0;
}

/* Fills `inside` and `mirrored`. A point that is out of reach is refused without the FMU, which
 * thus stays usable, so that a solver can try a shorter step. */
KP_APART static int confine(model *m, const double *x, const double *v, int *is_beyond) {
    const int states = m->system.states;
    for (int i = 0; i < states + m->system.inputs; i++) {
        m->inside[i] = i < states ? x[i] : v[i - states];
        m->mirrored[i] = m->inside[i];
    }
    for (int k = 0; k < m->limit_count; k++) {
        const range_limit *limit = m->limits + k;
        const double excess = limit->side * (m->inside[limit->place] - limit->value);
        if (excess > limit->reach) {
            kp_fmu_fail(m->fmu, KP_OTHER);
            m->fmu->failure.detail = limit->refusal;
            return 1;
        }
        if (excess > 0) {
            m->inside[limit->place] = limit->value;
            m->mirrored[limit->place] = limit->value - limit->side * excess;
            *is_beyond = 1;
        }
    }
    return 0;
}

/* Takes the FMU to the point, or onto the limits that the point is just beyond. */
static int move(model *m, double t, const double *x, const double *v, int *is_beyond) {
    *is_beyond = 0;
    if (!m->limit_count) return set_point(m, t, x, v);
    if (confine(m, x, v, is_beyond)) return 1;
    return set_point(m, t, m->inside, m->inside + m->system.states);
}

/* Once OpenModelica's FMUs have given rates or indicators at a point, they take their outputs for
 * current too. So the point is set again before anything else is asked. */
static int read_vector(model *m, const kp_call *call, double *values, int count) {
    m->placed = 0;
    return vector_call(m, call, values, count);
}

/* Just beyond a limit b, f(b + d) is taken as 2 f(b) - f(b - d). That continues the model with its
 * slope, and makes any central difference on the limit a one-sided one. */
static int evaluate(model *m, double t, const double *x, const double *v, const kp_call *call,
                    double *values, int count) {
    int is_beyond;
    if (move(m, t, x, v, &is_beyond) || read_vector(m, call, values, count)) return 1;
    if (!is_beyond) return 0;
    if (set_point(m, t, m->mirrored, m->mirrored + m->system.states)) return 1;
    if (read_vector(m, call, m->spare, count)) return 1;
    for (int i = 0; i < count; i++) values[i] += values[i] - m->spare[i];
    return 0;
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    model *m = self;
    return evaluate(m, t, x, v, &m->get_derivatives, dx, m->system.states);
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    model *m = self;
    return evaluate(m, t, x, v, &m->get_indicators, z, m->system.indicator_count);
}

/* As `evaluate`, for the outputs that are continuous. */
KP_APART static int continue_outputs(model *m, double t, double *y) {
    if (set_point(m, t, m->mirrored, m->mirrored + m->system.states)) return 1;
    if (kp_fmu_read(m->fmu, m->spare)) return 1;
    for (int i = 0; i < m->system.outputs; i++)
        if (m->state_of[i] >= 0) y[i] += y[i] - m->spare[i];
    for (int k = 0; k < m->derived_count; k++) {
        const int i = m->derived[k];
        y[i] += y[i] - m->spare[i];
    }
    return 0;
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    model *m = self;
    int is_beyond;
    if (move(m, t, x, v, &is_beyond) || kp_fmu_read(m->fmu, y)) return 1;
    return is_beyond ? continue_outputs(m, t, y) : 0;
}

static int call_completed_step(model *m, int *event, int *terminate) {
    kp_fmu *fmu = m->fmu;
    if (fmu->version == 2)
        return KP_CALL(fmu, m->complete, (void *, int, int *, int *), fmu->component, 1, event,
                       terminate);
    bool wants_event = false;
    bool wants_end = false;
    const int failed = KP_CALL(fmu, m->complete, (void *, bool, bool *, bool *), fmu->component,
                               true, &wants_event, &wants_end);
    *event = wants_event;
    *terminate = wants_end;
    return failed;
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    model *m = self;
    kp_fmu *fmu = m->fmu;
    *event = 0;
    if (m->complete.function) {
        int terminate = 0;
        int is_beyond;
        if (move(m, t, x, v, &is_beyond) || call_completed_step(m, event, &terminate)) return 1;
        if (terminate) return kp_fmu_fail(fmu, KP_TERMINATED);
    }
    for (int i = 0; i < fmu->input_count; i++)
        if (fmu->inputs[i].stepwise && kp_port_differs(fmu->inputs + i, v)) *event = 1;
    return 0;
}

/* One round of the event iteration. */
static int iterate(model *m, event_info *info) {
    kp_fmu *fmu = m->fmu;
    if (fmu->version == 2)
        return KP_CALL(fmu, m->iterate, (void *, event_info *), fmu->component, info);
    bool again = false;
    bool terminate = false;
    bool nominals_changed = false;
    bool states_changed = false;
    bool timed = false;
    const int failed = KP_CALL(
        fmu, m->iterate, (void *, bool *, bool *, bool *, bool *, bool *, double *), fmu->component,
        &again, &terminate, &nominals_changed, &states_changed, &timed, &info->time);
    info->again = again;
    info->terminate = terminate;
    info->nominals_changed = nominals_changed;
    info->timed = timed;
    return failed;
}

static int is_sane(double nominal) { return nominal >= LEAST_NOMINAL && nominal <= MOST_NOMINAL; }

/* The FMU's, else the description's, else 1. */
static int read_nominals(model *m) {
    const int states = m->system.states;
    for (int i = 0; i < states; i++) m->spare[i] = 0;
    if (vector_call(m, &m->get_nominals, m->spare, states)) return 1;
    for (int i = 0; i < states; i++) {
        const double reported = fabs(m->spare[i]);
        const double declared = fabs(m->declared_nominals[i]);
        if (is_sane(reported)) m->nominals[i] = reported;
        else m->nominals[i] = is_sane(declared) ? declared : 1;
    }
    return 0;
}

/* OpenModelica's FMUs announce a clock's next tick only in the event iteration in which it has
   ticked, and the clock stands still if that is forgotten. Their times hold until they are due. */
static void note_event_time(model *m, const event_info *info) {
    const double announced = info->timed && !isnan(info->time) ? info->time : INFINITY;
    const int is_pending = m->forgets_ticks && m->event_time > m->last_event;
    if (!is_pending || announced < m->event_time) m->event_time = announced;
}

/* Iterates an event to its end, leaves event mode, and reads the state. */
static int finish_event(model *m, int nominals_changed) {
    kp_fmu *fmu = m->fmu;
    m->placed = 0;
    for (int round = 0; round < MOST_EVENT_ITERATIONS; round++) {
        event_info info = {0, 0, 0, 0, 0, 0};
        if (iterate(m, &info)) return 1;
        if (info.terminate) return kp_fmu_fail(fmu, KP_TERMINATED);
        if (info.nominals_changed) nominals_changed = 1;
        note_event_time(m, &info);
        if (info.again) continue;
        if (KP_CALL(fmu, m->leave_event, (void *), fmu->component)) return 1;
        if (nominals_changed && read_nominals(m)) return 1;
        /* Whatever it says of the states: not every FMU reports a change. */
        return vector_call(m, &m->get_states, m->state, m->system.states);
    }
    return kp_fmu_fail(fmu, KP_RESTLESS);
}

static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    model *m = self;
    kp_fmu *fmu = m->fmu;
    int is_beyond;
    if (move(m, t, x, before, &is_beyond)) return 1;
    if (m->limit_count) {
        if (confine(m, x, after, &is_beyond)) return 1;
        after = m->inside + m->system.states;
    }
    if (KP_CALL(fmu, m->enter_event, (void *), fmu->component)) return 1;
    if (kp_fmu_write(fmu, after, 1)) return 1;
    m->last_event = clock_at(m, t);
    if (finish_event(m, 0)) return 1;
    for (int i = 0; i < m->system.states; i++) x[i] = m->state[i];
    *next_time = m->event_time - fmu->start_time;
    return 0;
}

/* The FMU's directional derivative at its present point, in our units. `dv` may be NULL. */
static int differentiate(model *m, const directional *d, const double *dx, const double *dv,
                         double *result) {
    kp_fmu *fmu = m->fmu;
    int failed;
    m->placed = 0;
    for (int j = 0; j < m->system.states; j++) d->seeds[j] = dx[j];
    for (int j = 0; j < m->system.inputs; j++)
        if (d->input_slots[j] >= 0)
            d->seeds[d->input_slots[j]] = dv ? dv[j] / d->input_factors[j] : 0;
    if (fmu->version == 2)
        failed = KP_CALL(fmu, d->call,
                         (void *, const unsigned *, size_t, const unsigned *, size_t,
                          const double *, double *),
                         fmu->component, d->unknowns, d->unknown_count, d->knowns, d->known_count,
                         d->seeds, d->results);
    else
        failed = KP_CALL(fmu, d->call,
                         (void *, const unsigned *, size_t, const unsigned *, size_t,
                          const double *, size_t, double *, size_t),
                         fmu->component, d->unknowns, d->unknown_count, d->knowns, d->known_count,
                         d->seeds, d->seed_count, d->results, d->result_count);
    if (failed) return 1;
    for (int i = 0; i < d->count; i++) result[i] = d->factors[i] * d->results[d->slots[i]];
    return 0;
}

static int rates_from_fmu(model *m, double t, const double *x, const double *v, const double *dx,
                          const double *dv, double *dy) {
    int is_beyond;
    if (move(m, t, x, v, &is_beyond)) return 1;
    if (differentiate(m, &m->of_outputs, dx, dv, m->spare)) return 1;
    for (int k = 0; k < m->derived_count; k++) dy[m->derived[k]] = m->spare[k];
    return 0;
}

/* A central difference, over a step that moves no value by more than a small share of its size. */
static int rates_by_difference(model *m, double t, const double *x, const double *v,
                               const double *dx, const double *dv, double *dy) {
    const int states = m->system.states;
    const int inputs = m->system.inputs;
    const int outputs = m->system.outputs;
    double *shifted_x = m->shifted;
    double *shifted_v = m->shifted + states;
    double speed = 0;
    for (int j = 0; j < states; j++)
        speed = fmax(speed, fabs(dx[j]) / (m->nominals[j] + fabs(x[j])));
    if (dv)
        for (int j = 0; j < inputs; j++)
            speed = fmax(speed, fabs(dv[j]) / (m->input_sizes[j] + fabs(v[j])));
    const double h = speed > STANDSTILL ? m->step / speed : 1;
    for (int side = 0; side < 2; side++) {
        const double shift = side ? -h : h;
        for (int j = 0; j < states; j++) shifted_x[j] = x[j] + shift * dx[j];
        for (int j = 0; j < inputs; j++) shifted_v[j] = dv ? v[j] + shift * dv[j] : v[j];
        if (observe(m, t, shifted_x, shifted_v, m->outputs + side * outputs)) return 1;
    }
    for (int k = 0; k < m->derived_count; k++) {
        const int i = m->derived[k];
        dy[i] = (m->outputs[i] - m->outputs[outputs + i]) / (2 * h);
    }
    return 0;
}

/* Adds the outputs' own dependence on time, by a difference of second order. It looks ahead only,
 * since an FMU may not be taken back before its last event. */
static int add_time_dependence(model *m, double t, const double *x, const double *v, double *dy) {
    double *now = m->outputs;
    double *later = now + m->system.outputs;
    const double h = (t + fmax(TIME_STEP, RELATIVE_TIME_STEP * t)) - t;
    int moves = 0;
    if (observe(m, t, x, v, now) || observe(m, t + h, x, v, later)) return 1;
    for (int k = 0; k < m->derived_count; k++) {
        const int i = m->derived[k];
        if (now[i] != later[i]) moves = 1;
        dy[i] += 2 * (later[i] - now[i]) / h;
    }
    if (!moves) return 0;
    if (observe(m, t + 2 * h, x, v, later)) return 1;
    for (int k = 0; k < m->derived_count; k++) {
        const int i = m->derived[k];
        dy[i] -= (later[i] - now[i]) / (2 * h);
    }
    return 0;
}

static int output_rates(void *self, double t, const double *x, const double *v, const double *dx,
                        const double *dv, double *dy) {
    model *m = self;
    for (int i = 0; i < m->system.outputs; i++)
        dy[i] = m->state_of[i] < 0 ? 0 : m->factors[i] * dx[m->state_of[i]];
    if (!m->derived_count) return 0;
    if (m->trusted < 0) m->trusted = m->trust(t, x, v) == 1;
    /* Where the FMU discards the call, a difference may still be had. */
    const int is_given = m->trusted && !rates_from_fmu(m, t, x, v, dx, dv, dy);
    if (!is_given && rates_by_difference(m, t, x, v, dx, dv, dy)) return 1;
    return add_time_dependence(m, t, x, v, dy);
}

KP_EXPORT void kp_exchange_open(model *m) {
    m->system.self = m;
    m->system.failure = &m->fmu->failure;
    m->system.derivatives = derivatives;
    m->system.observe = observe;
    m->system.output_rates = output_rates;
    m->system.indicators = indicators;
    m->system.complete_step = complete_step;
    m->system.update = update;
}

/* Initialization ends in event mode. */
KP_EXPORT int kp_exchange_start(model *m) {
    m->last_event = m->fmu->start_time;
    m->event_time = INFINITY;
    return finish_event(m, 1);
}

KP_EXPORT int kp_exchange_move(model *m, double t, const double *point) {
    int is_beyond;
    return move(m, t, point, point + m->system.states, &is_beyond);
}

KP_EXPORT int kp_exchange_differentiate(model *m, const directional *d, const double *direction,
                                        double *result) {
    return differentiate(m, d, direction, direction + m->system.states, result);
}
