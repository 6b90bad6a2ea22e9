/* A running controller FMU as kernels. fmu_instance.py opens it, and mirrors the struct.
 *
 * A kernel has no status, so where the FMU fails it gives NaN and sets `failed`. The last of a
 * continuous FMU's references is the time.
 */
#include <math.h>
#include <string.h>

#include "kp_native.h"

#define NEWTON_STEPS 12
/* The inverse Jacobian serves for many samples. It is renewed if so many steps do not converge. */
#define STEPS_ON_ONE_MATRIX 4
/* Of a state's size: near the square root of the round-off, for a one-sided difference. */
#define PERTURBATION 1e-7
/* Newton's method ends at this share of a state's change, or at the round-off of the state. */
#define CONVERGED 1e-9
#define ROUND_OFF 1e-15
/* A sample that comes within so many periods of the one before continues a run. */
#define LONGEST_GAP 1.5

typedef struct {
    kp_plant *plant;   /* of an FMU that is stepped */
    kp_system *system; /* of one that is a continuous law */
    const double *lower;
    const double *upper;
    double *inputs; /* the FMU's: the measurements, then the references */
    double *z;
    double *sides; /* the indicators after the last event */
    double *x;     /* the state at which the rule takes the rates */
    double *after_event;
    double *change; /* of the state over the period */
    double *residual;
    double *perturbed; /* the residual, in a difference */
    double *matrix;
    double *inverse;
    double *last_state; /* at the last sample */
    double *last_inputs;
    double last_time;
    double period;
    double weight; /* of the new sample in the rule */
    int measured;
    int references;
    int size;
    int failed;
    int has_sides;
    int has_inverse;
    int has_last_sample;
} instance;

static void copy(double *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static void set_inputs(instance *c, const double *measured, const double *references) {
    copy(c->inputs, measured, c->measured);
    copy(c->inputs + c->measured, references, c->references);
}

static double time_of(const instance *c, const double *references) {
    return fmax(references[c->references], 0);
}

static void limit(const instance *c, double *u) {
    for (int i = 0; i < c->size; i++) {
        if (c->failed) u[i] = NAN;
        else if (u[i] > c->upper[i]) u[i] = c->upper[i];
        else if (u[i] < c->lower[i]) u[i] = c->lower[i];
    }
}

/* The state is the caller's, so an event may switch the equations but not move the state. */
static int handle_event(instance *c, double t, const double *x, const double *inputs) {
    const kp_system *s = c->system;
    double next_time;
    copy(c->after_event, x, s->states);
    if (s->update(s->self, t, c->after_event, inputs, inputs, &next_time)) return 1;
    for (int i = 0; i < s->states; i++) {
        const double allowed = CONVERGED * (1 + fabs(x[i])); /* it may be put back on a limit */
        if (fabs(c->after_event[i] - x[i]) > allowed) {
            kp_fail(s->failure, KP_OTHER, 0, 0);
            s->failure->detail = "its state jumps. Write controller.interface = \"cs\".";
            return 1;
        }
    }
    c->has_sides = 1;
    return s->indicators(s->self, t, x, inputs, c->sides);
}

/* Lets the FMU's switches follow to this point. */
static int follow_switches(instance *c, double t, const double *x) {
    const kp_system *s = c->system;
    int crossed = !c->has_sides;
    if (!s->indicator_count) return 0;
    if (s->indicators(s->self, t, x, c->inputs, c->z)) return 1;
    for (int i = 0; i < s->indicator_count; i++)
        if ((c->z[i] > 0) != (c->sides[i] > 0)) crossed = 1;
    return crossed ? handle_event(c, t, x, c->inputs) : 0;
}

/* Tells the FMU that the run has reached this point. */
static void complete_step(instance *c, double t, const double *x, const double *inputs) {
    const kp_system *s = c->system;
    int wants_event = 0;
    if (!c->failed) c->failed = s->complete_step(s->self, t, x, inputs, &wants_event);
    if (!c->failed && wants_event) c->failed = handle_event(c, t, x, inputs);
}

static void rates_at(instance *c, double t, const double *x, double *dx) {
    const kp_system *s = c->system;
    if (!c->failed) c->failed = follow_switches(c, t, x);
    if (!c->failed) c->failed = s->derivatives(s->self, t, x, c->inputs, dx);
    if (c->failed)
        for (int i = 0; i < s->states; i++) dx[i] = NAN;
}

static void output_at(instance *c, const double *x, const double *m, const double *r, double *u) {
    const kp_system *s = c->system;
    const double t = time_of(c, r);
    set_inputs(c, m, r);
    if (!c->failed) c->failed = follow_switches(c, t, x);
    if (!c->failed) c->failed = s->observe(s->self, t, x, c->inputs, u);
    limit(c, u);
}

/* Of the rule: change - period f(x + weight change). */
static void residual_at(instance *c, double t, const double *x, double *residual) {
    const int n = c->system->states;
    for (int i = 0; i < n; i++) c->x[i] = x[i] + c->weight * c->change[i];
    rates_at(c, t, c->x, residual);
    for (int i = 0; i < n; i++) residual[i] = c->change[i] - c->period * residual[i];
}

/* The residual's Jacobian in the change, by differences. */
static void find_matrix(instance *c, double t, const double *x) {
    const int n = c->system->states;
    for (int j = 0; j < n; j++) {
        const double kept = c->change[j];
        const double h = PERTURBATION * fmax(fabs(x[j]), 1);
        c->change[j] += h;
        residual_at(c, t, x, c->perturbed);
        c->change[j] = kept;
        for (int i = 0; i < n; i++) c->matrix[i * n + j] = (c->perturbed[i] - c->residual[i]) / h;
    }
}

/* Exchanges two rows, and divides the one that comes to `row` by the pivot. */
static void bring_pivot_row(double *matrix, int n, int row, int from, double pivot) {
    for (int j = 0; j < n; j++) {
        const double value = matrix[from * n + j] / pivot;
        matrix[from * n + j] = matrix[row * n + j];
        matrix[row * n + j] = value;
    }
}

/* Gauss-Jordan elimination with partial pivoting. It destroys the matrix. */
static void invert(int n, double *matrix, double *inverse) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) inverse[i * n + j] = i == j;
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k; i < n; i++)
            if (fabs(matrix[i * n + k]) > fabs(matrix[best * n + k])) best = i;
        const double pivot = matrix[best * n + k];
        bring_pivot_row(matrix, n, k, best, pivot);
        bring_pivot_row(inverse, n, k, best, pivot);
        for (int i = 0; i < n; i++) {
            const double factor = matrix[i * n + k];
            if (i == k || factor == 0) continue;
            for (int j = 0; j < n; j++) {
                matrix[i * n + j] -= factor * matrix[k * n + j];
                inverse[i * n + j] -= factor * inverse[k * n + j];
            }
        }
    }
}

/* Newton's method for the change of the state over one period. */
static void solve_rule(instance *c, double t, const double *x) {
    const int n = c->system->states;
    for (int step = 0; step < NEWTON_STEPS && !c->failed; step++) {
        int converged = 1;
        residual_at(c, t, x, c->residual);
        if (!c->has_inverse || step >= STEPS_ON_ONE_MATRIX) {
            find_matrix(c, t, x);
            invert(n, c->matrix, c->inverse);
            c->has_inverse = 1;
        }
        for (int i = 0; i < n; i++) {
            double correction = 0;
            for (int j = 0; j < n; j++) correction += c->inverse[i * n + j] * c->residual[j];
            c->change[i] -= correction;
            if (fabs(correction) > CONVERGED * fabs(c->change[i]) + ROUND_OFF * fabs(x[i]))
                converged = 0;
        }
        if (converged) return;
    }
}

/* An analysis takes the same sample many times over, and that completes no step. So a sample is
 * known to have been one of a run only when the next follows it. */
static void complete_last_sample(instance *c, double time) {
    const double gap = time - c->last_time;
    if (c->has_last_sample && gap > 0 && gap < LONGEST_GAP * c->period)
        complete_step(c, c->last_time, c->last_state, c->last_inputs);
}

static void keep_sample(instance *c, double time, const double *x) {
    copy(c->last_state, x, c->system->states);
    copy(c->last_inputs, c->inputs, c->measured + c->references);
    c->last_time = time;
    c->has_last_sample = 1;
}

/* (k, m, r) -> (k + 1, u): the FMU gets sample k, steps by the period, and gives u_k. */
KP_EXPORT void kp_controller_tick(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    const kp_plant *p = c->plant;
    const double k = in[0][0];
    set_inputs(c, in[1], in[2]);
    c->failed = p->advance(p->self, k * c->period, c->period, c->inputs, NULL);
    if (!c->failed) c->failed = p->read(p->self, out[1]);
    out[0][0] = k + 1;
    limit(c, out[1]);
}

/* (x, m, dm/dt, r) -> (dx/dt,) */
KP_EXPORT void kp_controller_rates(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    set_inputs(c, in[1], in[3]);
    rates_at(c, time_of(c, in[3]), in[0], out[0]);
}

/* (x, m, r) -> (u,) */
KP_EXPORT void kp_controller_output(const double *const *in, double *const *out, double *work) {
    output_at((instance *)(void *)work, in[0], in[1], in[2], out[0]);
}

/* The same, at the end of a step that the continuous run's solver has accepted. */
KP_EXPORT void kp_controller_accept(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    output_at(c, in[0], in[1], in[2], out[0]);
    complete_step(c, time_of(c, in[2]), in[0], c->inputs);
    limit(c, out[0]);
}

/* (memory, m, r) -> (memory, u), as `Discretized` does it for a law in Python. The memory is the
 * state, the last sample's inputs, and a flag that is 0 at the first sample. */
KP_EXPORT void kp_controller_step(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    const int n = c->system->states;
    const int inputs = c->measured + c->references;
    const double *x = in[0];
    const double *inputs_before = x + n;
    const int has_started = inputs_before[inputs] > 0.5;
    const double time = in[2][c->references];
    double *memory = out[0];

    complete_last_sample(c, time);
    set_inputs(c, in[1], in[2]);
    copy(memory + n, c->inputs, inputs);
    memory[n + inputs] = 1;
    for (int i = 0; i < inputs; i++)
        c->inputs[i] = c->weight * c->inputs[i] + (1 - c->weight) * inputs_before[i];
    memset(c->change, 0, (size_t)n * sizeof(double));
    if (has_started) solve_rule(c, time - (1 - c->weight) * c->period, x);
    for (int i = 0; i < n; i++) memory[i] = x[i] + c->change[i];
    output_at(c, memory, in[1], in[2], out[1]);
    keep_sample(c, time, memory);
}
