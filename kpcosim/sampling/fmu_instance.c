/* A running controller FMU as kernels. fmu_instance.py is the definition, name for name.
   A kernel has no status, so where the FMU fails it gives NaN and sets `failed`. */
#include <math.h>
#include <string.h>

#include "kp_native.h"

#define NEWTON_STEPS 12
#define STEPS_ON_ONE_MATRIX 4

typedef struct {
    kp_plant *plant;
    kp_system *system;
    const double *lower, *upper;
    double *block; /* the FMU's inputs, then the arrays below */
    double period, weight;
    int measured, references, size, failed, settled, inverted;
} instance;

typedef struct {
    double *z, *sides, *x, *moved, *change, *residual, *nudged, *matrix, *inverse;
} arrays;

static arrays arrays_of(const instance *c) {
    const int n = c->system->states, count = c->system->indicator_count;
    double *block = c->block + c->measured + c->references;
    arrays a;
    a.z = kp_take(&block, count), a.sides = kp_take(&block, count);
    a.x = kp_take(&block, n), a.moved = kp_take(&block, n), a.change = kp_take(&block, n);
    a.residual = kp_take(&block, n), a.nudged = kp_take(&block, n);
    a.matrix = kp_take(&block, n * n), a.inverse = kp_take(&block, n * n);
    return a;
}

static void set_inputs(instance *c, const double *measured, const double *references) {
    memcpy(c->block, measured, (size_t)c->measured * sizeof(double));
    memcpy(c->block + c->measured, references, (size_t)c->references * sizeof(double));
}

static void give(const instance *c, double *u) {
    for (int i = 0; i < c->size; i++)
        u[i] = c->failed ? NAN : u[i] > c->upper[i] ? c->upper[i] : u[i] < c->lower[i] ? c->lower[i] : u[i];
}

static int settle(instance *c, double t, const double *x) {
    const kp_system *s = c->system;
    const size_t bytes = (size_t)s->states * sizeof *x;
    const arrays a = arrays_of(c);
    int crossed = !c->settled;
    double next_time;
    if (!s->indicator_count) return 0;
    if (s->indicators(s->self, t, x, c->block, a.z)) return 1;
    for (int i = 0; i < s->indicator_count; i++) crossed |= (a.z[i] > 0) != (a.sides[i] > 0);
    if (!crossed) return 0;
    memcpy(a.moved, x, bytes);
    if (s->update(s->self, t, a.moved, c->block, c->block, &next_time)) return 1;
    if (memcmp(a.moved, x, bytes)) {
        kp_fail(s->failure, KP_OTHER, 0, 0);
        s->failure->detail = "its state jumps. Write controller.interface = \"cs\".";
        return 1;
    }
    c->settled = 1;
    return s->indicators(s->self, t, x, c->block, a.sides);
}

static void rates_at(instance *c, double t, const double *x, double *dx) {
    const kp_system *s = c->system;
    c->failed = c->failed || settle(c, t, x) || s->derivatives(s->self, t, x, c->block, dx);
    for (int i = 0; c->failed && i < s->states; i++) dx[i] = NAN;
}

static void output_at(instance *c, const double *x, const double *m, const double *r, double *u) {
    const double t = fmax(r[c->references], 0);
    set_inputs(c, m, r);
    c->failed = c->failed || settle(c, t, x) || c->system->observe(c->system->self, t, x, c->block, u);
    give(c, u);
}

static void residual_at(instance *c, double t, const double *x, const arrays *a, double *residual) {
    const int n = c->system->states;
    for (int i = 0; i < n; i++) a->x[i] = x[i] + c->weight * a->change[i];
    rates_at(c, t, a->x, residual);
    for (int i = 0; i < n; i++) residual[i] = a->change[i] - c->period * residual[i];
}

/* The inverse of the residual's Jacobian, by Gauss and Jordan. It serves for many samples. */
static void invert(instance *c, double t, const double *x, const arrays *a) {
    const int n = c->system->states;
    double *const both[2] = {a->matrix, a->inverse};
    for (int j = 0; j < n; j++) {
        const double kept = a->change[j], h = 1e-7 * fmax(fabs(x[j]), 1);
        a->change[j] += h;
        residual_at(c, t, x, a, a->nudged);
        a->change[j] = kept;
        for (int i = 0; i < n; i++) {
            a->matrix[i * n + j] = (a->nudged[i] - a->residual[i]) / h;
            a->inverse[i * n + j] = i == j;
        }
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k; i < n; i++)
            if (fabs(a->matrix[i * n + k]) > fabs(a->matrix[best * n + k])) best = i;
        const double pivot = a->matrix[best * n + k];
        for (int m = 0; m < 2; m++) {
            for (int j = 0; j < n; j++) {
                const double value = both[m][best * n + j] / pivot;
                both[m][best * n + j] = both[m][k * n + j];
                both[m][k * n + j] = value;
            }
        }
        for (int i = 0; i < n; i++) {
            const double factor = i == k ? 0 : a->matrix[i * n + k];
            for (int m = 0; m < 2 && factor != 0; m++)
                for (int j = 0; j < n; j++) both[m][i * n + j] -= factor * both[m][k * n + j];
        }
    }
    c->inverted = 1;
}

static void solve(instance *c, double t, const double *x, const arrays *a) {
    const int n = c->system->states;
    for (int step = 0, open = 1; step < NEWTON_STEPS && open && !c->failed; step++) {
        residual_at(c, t, x, a, a->residual);
        if (!c->inverted || step >= STEPS_ON_ONE_MATRIX) invert(c, t, x, a);
        open = 0;
        for (int i = 0; i < n; i++) {
            double correction = 0;
            for (int j = 0; j < n; j++) correction += a->inverse[i * n + j] * a->residual[j];
            a->change[i] -= correction;
            open |= fabs(correction) > 1e-9 * fabs(a->change[i]) + 1e-15 * fabs(x[i]);
        }
    }
}

KP_EXPORT void kp_controller_tick(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    const kp_plant *p = c->plant;
    set_inputs(c, in[1], in[2]);
    c->failed = p->advance(p->self, in[0][0] * c->period, c->period, c->block, NULL) ||
                p->read(p->self, out[1]);
    out[0][0] = in[0][0] + 1;
    give(c, out[1]);
}

KP_EXPORT void kp_controller_rates(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    set_inputs(c, in[1], in[3]);
    rates_at(c, fmax(in[3][c->references], 0), in[0], out[0]);
}

KP_EXPORT void kp_controller_output(const double *const *in, double *const *out, double *work) {
    output_at((instance *)(void *)work, in[0], in[1], in[2], out[0]);
}

KP_EXPORT void kp_controller_step(const double *const *in, double *const *out, double *work) {
    instance *c = (instance *)(void *)work;
    const int n = c->system->states, inputs = c->measured + c->references;
    const double *x = in[0], *last = x + n, time = in[2][c->references];
    const arrays a = arrays_of(c);
    set_inputs(c, in[1], in[2]);
    memcpy(out[0] + n, c->block, (size_t)inputs * sizeof(double));
    out[0][n + inputs] = 1;
    for (int i = 0; i < inputs; i++) c->block[i] = c->weight * c->block[i] + (1 - c->weight) * last[i];
    memset(a.change, 0, (size_t)n * sizeof(double));
    if (last[inputs] > 0.5) solve(c, time - (1 - c->weight) * c->period, x, &a);
    for (int i = 0; i < n; i++) out[0][i] = x[i] + a.change[i];
    output_at(c, out[0], in[1], in[2], out[1]);
}
