#include "newton.h"

#include <float.h>
#include <string.h>

#define ROUND_OFF (16 * DBL_EPSILON)
/* A model with an iteration of its own may allow no smaller relative change. */
#define MODEL_NOISE 1e-8
#define MAX_ITERATIONS 16
/* The most that a change may be of the one before: with a new Jacobian, and with a kept one. */
#define CONTRACTION 0.5
#define KEPT_CONTRACTION 0.2
/* In shares of the period, while a root is followed. */
#define LEAST_STRIDE 1e-7
#define MAX_STRIDES 400
/* Iterations that a kept Jacobian may waste, beside those that a new one would cost. */
#define MOST_WASTED 10
#define NEARBY 1e-7      /* the relative shift of a matrix whose pivot has vanished */
#define SAME_PERIOD 1e-6 /* how far a step may be from the period, relatively */
/* Of a state's size. So short a step stays on its root, wherever near it the iteration starts. */
#define SMALL_STEP 1e-4
#define MOST_INVERTED 32 /* states */
#define WEIGHED_EVERY 32 /* small steps, which change the weights by next to nothing */

typedef enum { SOLVED, MODEL_FAILED, NO_SOLUTION, SINGULAR } outcome;

static int inverse_size(int n) { return n <= MOST_INVERTED ? n * n : 0; }

size_t kp_newton_values(const int *plan) {
    const kp_sparse sparse = kp_sparse_view(plan);
    return 10 * (size_t)sparse.n + 2 * (size_t)sparse.size + (size_t)inverse_size(sparse.n);
}

void kp_newton_open(kp_newton *p, kp_slope slope, void *model, kp_failure *failure,
                    const int *plan, const double *nominals, double period, double **block) {
    p->slope = slope;
    p->model = model;
    p->failure = failure;
    p->sparse = kp_sparse_view(plan);
    p->nominals = nominals;
    p->period = period;
    p->factored = 0;
    p->wasted = 0;
    p->continues = 0;
    p->small_steps = 0;
    const int n = p->sparse.n;
    p->x1 = kp_take(block, n);
    p->reached = kp_take(block, n);
    p->g = kp_take(block, n);
    p->change = kp_take(block, n);
    p->per_size = kp_take(block, n);
    p->per_terms = kp_take(block, n);
    p->moved = kp_take(block, n);
    p->moved_before = kp_take(block, n);
    p->work = kp_take(block, 2 * n);
    p->jacobian = kp_take(block, p->sparse.size);
    p->lu = kp_take(block, p->sparse.size);
    p->inverse = kp_take(block, inverse_size(n));
    p->inverted = 0;
}

static int slope_at(void *self, double t, const double *x1, double *g) {
    const kp_newton *p = self;
    (void)t;
    return p->slope(p->model, p->x0, x1, g);
}

/* The size of the terms that meet in each equation. */
static void weigh(kp_newton *p, double rate) {
    const int n = p->sparse.n;
    double *size = p->work;
    double *terms = p->work + n;
    for (int i = 0; i < n; i++) size[i] = p->nominals[i] + (fabs(p->x0[i]) + fabs(p->x1[i])) / 2;
    kp_sparse_bound(&p->sparse, p->jacobian, size, terms);
    for (int i = 0; i < n; i++) p->per_terms[i] = 1 / (terms[i] + rate * size[i]);
}

static outcome renew(kp_newton *p, double rate) {
    const kp_ode ode = {slope_at, p, NULL};
    p->factored = 0;
    p->inverted = 0;
    p->wasted = 0;
    if (kp_sparse_jacobian(&p->sparse, &ode, 0, p->x1, p->g, p->nominals, p->jacobian, p->work))
        return MODEL_FAILED;
    /* A pivot can vanish in a regular matrix, as rows are never exchanged. A nearby matrix serves.
     */
    if (kp_sparse_factor(&p->sparse, p->jacobian, rate, p->lu, p->work) &&
        kp_sparse_factor(&p->sparse, p->jacobian, rate * (1 + NEARBY), p->lu, p->work))
        return SINGULAR;
    p->factored = rate == 1 / p->period;
    return SOLVED;
}

static void invert(kp_newton *p) {
    const int n = p->sparse.n;
    for (int j = 0; j < n; j++) {
        double *column = p->inverse + j * n;
        for (int i = 0; i < n; i++) column[i] = i == j;
        kp_sparse_solve(&p->sparse, p->lu, column);
    }
    p->inverted = 1;
}

/* Overwrites the residual in `change` with the Newton step. */
static void solve(kp_newton *p) {
    const int n = p->sparse.n;
    /* So many small steps in a row promise that the factors will be kept for long. */
    if (!p->inverted && p->small_steps == WEIGHED_EVERY && inverse_size(n)) invert(p);
    if (!p->inverted) {
        kp_sparse_solve(&p->sparse, p->lu, p->change);
        return;
    }
    double step[MOST_INVERTED];
    int i = 0;
    for (; i + 4 <= n; i += 4) { /* four sums at once stay in the processor's registers */
        double sums[4] = {0, 0, 0, 0};
        for (int j = 0; j < n; j++) {
            for (int k = 0; k < 4; k++) sums[k] += p->inverse[j * n + i + k] * p->change[j];
        }
        kp_copy(step + i, sums, 4);
    }
    for (; i < n; i++) {
        step[i] = 0;
        for (int j = 0; j < n; j++) step[i] += p->inverse[j * n + i] * p->change[j];
    }
    kp_copy(p->change, step, n);
}

/* From the guess in x1, over a share of the period. `exact` renews the Jacobian each time. */
static outcome iterate(kp_newton *p, double share, int exact) {
    const int n = p->sparse.n;
    const double rate = 1 / (share * p->period);
    double before = INFINITY;
    const int has_weights = !exact && p->factored && p->small_steps % WEIGHED_EVERY;
    if (!has_weights) {
        for (int i = 0; i < n; i++) p->per_size[i] = 1 / (p->nominals[i] + fabs(p->x1[i]));
    }
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        if (p->slope(p->model, p->x0, p->x1, p->g)) return MODEL_FAILED;
        if (exact || !p->factored) {
            const outcome status = renew(p, rate);
            if (status) return status;
        }
        if (exact || (iteration == 0 && !has_weights)) weigh(p, rate);
        for (int i = 0; i < n; i++) p->change[i] = p->g[i] - rate * (p->x1[i] - p->x0[i]);
        const double residual = kp_norm(n, p->change, p->per_terms);
        if (!isfinite(residual)) return NO_SOLUTION;
        solve(p);
        const double size = kp_norm(n, p->change, p->per_size);
        if (!isfinite(size)) return SINGULAR;
        const double contraction = exact ? CONTRACTION : KEPT_CONTRACTION;
        if (residual > ROUND_OFF && size > contraction * before)
            return exact && size <= MODEL_NOISE ? SOLVED : NO_SOLUTION;
        for (int i = 0; i < n; i++) p->x1[i] += p->change[i];
        if (residual <= ROUND_OFF) return SOLVED;
        before = size;
        if (iteration > 1) p->wasted++;
    }
    return NO_SOLUTION;
}

/* Grows the step from nothing to the period, and stays on the root that starts at x0. */
static outcome follow_root(kp_newton *p) {
    const size_t bytes = (size_t)p->sparse.n * sizeof *p->x1;
    outcome status = NO_SOLUTION;
    double done = 0;
    double stride = 1;
    memcpy(p->reached, p->x0, bytes);
    for (int count = 0; count < MAX_STRIDES; count++) {
        if (stride <= LEAST_STRIDE * (done + LEAST_STRIDE)) break;
        const double share = fmin(1, done + stride);
        memcpy(p->x1, p->reached, bytes);
        status = iterate(p, share, 1);
        if (status == SOLVED && share == 1) return status;
        stride = (share - done) * (status ? 0.25 : 2);
        if (status) continue;
        memcpy(p->reached, p->x1, bytes);
        done = share;
    }
    return status ? status : NO_SOLUTION;
}

/* Whether the model is infinite where the states that have changed sign were zero. */
static int crosses_pole(kp_newton *p) {
    const int n = p->sparse.n;
    int crossed = 0;
    for (int i = 0; i < n; i++) {
        const int flips = p->x0[i] * p->x1[i] < 0;
        p->work[i] = flips ? 0 : p->x1[i];
        p->g[i] = 0;
        if (flips) crossed = 1;
    }
    if (!crossed) return 0;
    const int failed = p->slope(p->model, p->work, p->work, p->g);
    for (int i = 0; i < n; i++)
        if (isinf(p->g[i])) return 1;
    return failed && kp_not_finite(n, p->g) < 0;
}

/* The state that has come nearest to zero, of those where the model has a pole if any has. */
static int falling_fastest(const kp_newton *p, const double *x) {
    const int n = p->sparse.n;
    int most = 0;
    int most_has_pole = 0;
    double largest = -INFINITY;
    for (int i = 0; i < n; i++) {
        memcpy(p->work, x, (size_t)n * sizeof *x);
        p->work[i] = 0;
        p->g[i] = 0;
        const int failed = p->slope(p->model, p->work, p->work, p->g);
        const int pole = isinf(p->g[i]) || (failed && !isnan(p->g[i]));
        const double fall =
            copysign(1, x[i]) * (x[i] - p->reached[i]) / (p->nominals[i] + fabs(x[i]));
        if (pole > most_has_pole || (pole == most_has_pole && fall > largest)) {
            most = i;
            most_has_pole = pole;
            largest = fall;
        }
    }
    return most;
}

/* The parabola through the last three states, after two small steps. Else x0 itself. */
static void guess(kp_newton *p) {
    const int n = p->sparse.n;
    if (p->small_steps < 2) {
        kp_copy(p->x1, p->x0, n);
        return;
    }
    for (int i = 0; i < n; i++) p->x1[i] = p->x0[i] + (2 * p->moved[i] - p->moved_before[i]);
}

static void note_step(kp_newton *p) {
    const int n = p->sparse.n;
    for (int i = 0; i < n; i++) {
        p->moved_before[i] = p->moved[i];
        p->moved[i] = p->x1[i] - p->x0[i];
    }
    const int is_small = kp_norm(n, p->moved, p->per_size) <= SMALL_STEP;
    p->small_steps = is_small ? p->small_steps + 1 : 0;
    if (p->small_steps == 2 * WEIGHED_EVERY) p->small_steps = WEIGHED_EVERY; /* no overflow */
}

int kp_newton_step(kp_newton *p, double *x, double step) {
    const size_t bytes = (size_t)p->sparse.n * sizeof *x;
    if (!(fabs(step - p->period) <= SAME_PERIOD * p->period))
        return kp_fail(p->failure, KP_WRONG_STEP, 0, step);
    if (!bytes) return 0;
    p->x0 = x;
    if (p->wasted > MOST_WASTED + 2 * p->sparse.colours) p->factored = 0;
    guess(p);
    outcome status = iterate(p, 1, 0);
    if (status != SOLVED) status = follow_root(p);
    if (status == MODEL_FAILED) return 1;
    if (status == SINGULAR) return kp_fail(p->failure, KP_SINGULAR, 0, 0);
    if (status == SOLVED) {
        if (!crosses_pole(p)) {
            if (p->continues) note_step(p);
            memcpy(x, p->x1, bytes);
            return 0;
        }
        memcpy(p->reached, p->x1, bytes);
    }
    const int most = falling_fastest(p, x);
    return kp_fail(p->failure, KP_NO_SOLUTION, most, x[most]);
}
