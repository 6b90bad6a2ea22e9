/* A model-exchange FMU as a kp_system: exchange.py and the rates of sensitivity.py in C. */
#include <math.h>
#include <stdbool.h>

#include "fmu.h"

#define MOST_EVENT_ITERATIONS 1000
#define TIME_STEP 1e-7

typedef struct {
    kp_call call;
    const unsigned *unknowns, *knowns;
    double *seeds, *results;
    const int *input_slots;
    const double *input_factors;
    const int *slots;
    const double *factors;
    size_t unknown_count, known_count, seed_count, result_count;
} directional;

typedef struct {
    kp_system system;
    kp_fmu *fmu;
    /* A function is NULL where the FMU needs no such call. */
    kp_call set_time, set_states, get_states, get_derivatives, get_indicators, complete,
        enter_event, iterate, leave_event;
    directional of_outputs;
    int (*trust)(double t, const double *x, const double *v);
    const int *state_of, *derived;
    const double *factors, *nominals, *input_sizes;
    double *work; /* the FMU's state, then room for a state, inputs and two sets of outputs */
    double step, time;
    double last_event, event_time; /* by the FMU's clock: the last event, and the next in time */
    int derived_count;
    int trusted; /* whether to use `of_outputs`, or -1 before `trust` has been asked */
    int placed; /* whether the FMU is known to be at `time` and the state in `work` */
} model;

typedef struct {
    int again, terminate, nominals_changed, states_changed, timed;
    double time;
} event_info;

static int vector_call(model *m, const kp_call *call, double *values, int count) {
    return call->function && KP_CALL(m->fmu, *call, (void *, double *, size_t), m->fmu->component,
                                     values, (size_t)count);
}

/* Round-off must not leave the FMU's clock short of an event. */
static double clock_at(const model *m, double t) {
    const double start = m->fmu->start_time;
    const double least = t >= m->event_time - start ? m->event_time : m->last_event;
    return start + t > least ? start + t : least;
}

static int move(model *m, double t, const double *x, const double *v) {
    kp_fmu *fmu = m->fmu;
    const size_t bytes = (size_t)m->system.states * sizeof(double);
    /* Both or neither: some FMUs do not evaluate again for a new time alone. */
    const int placed = m->placed && t == m->time && (!bytes || !memcmp(m->work, x, bytes));
    m->placed = 0;
    if (!placed) {
        m->time = t;
        if (KP_CALL(fmu, m->set_time, (void *, double), fmu->component, clock_at(m, t))) return 1;
    }
    if (kp_fmu_write(fmu, v, 0)) return 1;
    if (bytes && !placed) {
        memcpy(m->work, x, bytes);
        if (vector_call(m, &m->set_states, m->work, m->system.states)) return 1;
    }
    m->placed = 1;
    return 0;
}

/* Once OpenModelica's FMUs have given rates or indicators at a point, they take their outputs for
 * current too. So the point is set again before anything else is asked. */
static int evaluate(model *m, double t, const double *x, const double *v, const kp_call *call,
                    double *values, int count) {
    const int failed = move(m, t, x, v) || vector_call(m, call, values, count);
    m->placed = 0;
    return failed;
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    model *m = self;
    return evaluate(m, t, x, v, &m->get_derivatives, dx, m->system.states);
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    model *m = self;
    return move(m, t, x, v) || kp_fmu_read(m->fmu, y);
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    model *m = self;
    return evaluate(m, t, x, v, &m->get_indicators, z, m->system.indicator_count);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    model *m = self;
    kp_fmu *fmu = m->fmu;
    *event = 0;
    if (m->complete.function) {
        int terminate = 0;
        bool event3 = false, terminate3 = false;
        if (move(m, t, x, v)) return 1;
        if (fmu->version == 2 ? KP_CALL(fmu, m->complete, (void *, int, int *, int *),
                                        fmu->component, 1, event, &terminate)
                              : KP_CALL(fmu, m->complete, (void *, bool, bool *, bool *),
                                        fmu->component, true, &event3, &terminate3))
            return 1;
        if (terminate || terminate3) return kp_fmu_fail(fmu, KP_TERMINATED);
        *event = *event || event3;
    }
    for (int i = 0; i < fmu->input_count; i++)
        if (fmu->inputs[i].stepwise && kp_port_differs(fmu->inputs + i, v)) *event = 1;
    return 0;
}

static int iterate(model *m, event_info *info) {
    kp_fmu *fmu = m->fmu;
    bool again = false, terminate = false, nominals = false, states = false, timed = false;
    info->again = info->terminate = info->timed = 0;
    if (fmu->version == 2)
        return KP_CALL(fmu, m->iterate, (void *, event_info *), fmu->component, info);
    if (KP_CALL(fmu, m->iterate, (void *, bool *, bool *, bool *, bool *, bool *, double *),
                fmu->component, &again, &terminate, &nominals, &states, &timed, &info->time))
        return 1;
    info->again = again;
    info->terminate = terminate;
    info->timed = timed;
    return 0;
}

static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    model *m = self;
    kp_fmu *fmu = m->fmu;
    event_info info = {0, 0, 0, 0, 0, 0};
    if (move(m, t, x, before) || KP_CALL(fmu, m->enter_event, (void *), fmu->component) ||
        kp_fmu_write(fmu, after, 1))
        return 1;
    m->last_event = clock_at(m, t);
    for (int i = 0; i < MOST_EVENT_ITERATIONS; i++) {
        if (iterate(m, &info)) return 1;
        if (info.terminate) return kp_fmu_fail(fmu, KP_TERMINATED);
        if (info.again) continue;
        if (KP_CALL(fmu, m->leave_event, (void *), fmu->component) ||
            vector_call(m, &m->get_states, m->work, m->system.states))
            return 1;
        for (int j = 0; j < m->system.states; j++) x[j] = m->work[j];
        m->placed = 0;
        m->event_time = info.timed && !isnan(info.time) ? info.time : INFINITY;
        *next_time = m->event_time - fmu->start_time;
        return 0;
    }
    return kp_fmu_fail(fmu, KP_RESTLESS);
}

static int rates_from_fmu(model *m, const double *dx, const double *dv, double *dy) {
    kp_fmu *fmu = m->fmu;
    directional *d = &m->of_outputs;
    m->placed = 0;
    for (int j = 0; j < m->system.states; j++) d->seeds[j] = dx[j];
    for (int j = 0; j < m->system.inputs; j++)
        if (d->input_slots[j] >= 0)
            d->seeds[d->input_slots[j]] = dv ? dv[j] / d->input_factors[j] : 0;
    if (fmu->version == 2
            ? KP_CALL(fmu, d->call,
                      (void *, const unsigned *, size_t, const unsigned *, size_t, const double *,
                       double *),
                      fmu->component, d->unknowns, d->unknown_count, d->knowns, d->known_count,
                      d->seeds, d->results)
            : KP_CALL(fmu, d->call,
                      (void *, const unsigned *, size_t, const unsigned *, size_t, const double *,
                       size_t, double *, size_t),
                      fmu->component, d->unknowns, d->unknown_count, d->knowns, d->known_count,
                      d->seeds, d->seed_count, d->results, d->result_count))
        return 1;
    for (int i = 0; i < m->derived_count; i++)
        dy[m->derived[i]] = d->factors[i] * d->results[d->slots[i]];
    return 0;
}

static int rates_by_difference(model *m, double t, const double *x, const double *v,
                               const double *dx, const double *dv, double *dy) {
    const int states = m->system.states, inputs = m->system.inputs, outputs = m->system.outputs;
    double *xs = m->work + states, *vs = xs + states, *y = vs + inputs, speed = 0;
    for (int j = 0; j < states; j++)
        speed = fmax(speed, fabs(dx[j]) / (m->nominals[j] + fabs(x[j])));
    for (int j = 0; dv && j < inputs; j++)
        speed = fmax(speed, fabs(dv[j]) / (m->input_sizes[j] + fabs(v[j])));
    const double h = speed > 1e-200 ? m->step / speed : 1;
    for (int side = 0; side < 2; side++) {
        const double shift = side ? -h : h;
        for (int j = 0; j < states; j++) xs[j] = x[j] + shift * dx[j];
        for (int j = 0; j < inputs; j++) vs[j] = dv ? v[j] + shift * dv[j] : v[j];
        if (observe(m, t, xs, vs, y + side * outputs)) return 1;
    }
    for (int i = 0; i < m->derived_count; i++) {
        const int j = m->derived[i];
        dy[j] = (y[j] - y[outputs + j]) / (2 * h);
    }
    return 0;
}

/* The outputs' own dependence on time. */
static int add_drift(model *m, double t, const double *x, const double *v, double *dy) {
    double *now = m->work + 2 * m->system.states + m->system.inputs;
    double *later = now + m->system.outputs;
    const double h = (t + fmax(TIME_STEP, 1e-9 * t)) - t;
    int moves = 0;
    if (observe(m, t, x, v, now) || observe(m, t + h, x, v, later)) return 1;
    for (int i = 0; i < m->derived_count; i++) {
        const int j = m->derived[i];
        moves |= now[j] != later[j];
        dy[j] += 2 * (later[j] - now[j]) / h;
    }
    if (!moves) return 0;
    if (observe(m, t + 2 * h, x, v, later)) return 1;
    for (int i = 0; i < m->derived_count; i++) {
        const int j = m->derived[i];
        dy[j] -= (later[j] - now[j]) / (2 * h);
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
    if (m->trusted ? move(m, t, x, v) || rates_from_fmu(m, dx, dv, dy)
                   : rates_by_difference(m, t, x, v, dx, dv, dy))
        return 1;
    return add_drift(m, t, x, v, dy);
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
