/* Algebraic loops: Gaussian elimination, and Newton's method with damping. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "instance.h"

#define MAX_ITERATIONS 300
#define MAX_HALVINGS 60
/* A damped step must shorten the next by this share of its own length (Armijo's rule). */
#define LEAST_DECREASE 1e-4
/* Newton's method ends at a step of this share of each unknown, which counts as TINY at least. */
#define CONVERGED 1e-10
#define TINY 1e-12
/* A step below this share that brings no progress is the residuals' round-off. */
#define ROUND_OFF_STEP 1e-11

enum { VECTORS = 5, MATRICES = 4 };

typedef struct {
    int n;
    double *z; /* the unknowns, among the instance's values */
    double *residuals;
    double *step;
    double *base; /* z before the step */
    double *pivots;
    double *is_factored;
    double *jacobian;
    double *factored; /* the Jacobian that `lu` is of */
    double *lu;
    double *bounds;
} newton;

static size_t room_for_an_unknown(void) {
    return VECTORS + MATRICES * (size_t)KP_MODEL->largest_loop;
}

size_t kp_newton_size(void) {
    const size_t unknowns = (size_t)(KP_MODEL->unknowns.size + KP_MODEL->start_unknowns.size);
    return unknowns * room_for_an_unknown();
}

static newton open_loop(kp_instance *m, const kp_loop *loop) {
    const int n = loop->unknowns.size;
    const int before = loop->unknowns.first - KP_MODEL->unknowns.first;
    double *vectors = m->newton + (size_t)before * room_for_an_unknown();
    double *matrices = vectors + VECTORS * n;
    return (newton){
        .n = n,
        .z = kp_at(m, loop->unknowns),
        .residuals = vectors,
        .step = vectors + n,
        .base = vectors + 2 * n,
        .pivots = vectors + 3 * n,
        .is_factored = vectors + 4 * n,
        .jacobian = matrices,
        .factored = matrices + n * n,
        .lu = matrices + 2 * n * n,
        .bounds = matrices + 3 * n * n,
    };
}

static void copy(const newton *s, double *to, const double *from) {
    memcpy(to, from, (size_t)s->n * sizeof *to);
}

static void swap(double *a, double *b) {
    const double kept = *a;
    *a = *b;
    *b = kept;
}

/* LU factors with partial pivoting. `bounds` sums the sizes of the terms of each entry. One that
 * has cancelled to their round-off is zero, which tells a singular matrix from one that is only
 * badly scaled. */
static int factor(const newton *s) {
    const int n = s->n;
    const size_t bytes = (size_t)(n * n) * sizeof(double);
    double *a = s->lu;
    double *bounds = s->bounds;
    /* That of a network of resistors and switches changes at events only. */
    if (*s->is_factored && !memcmp(s->factored, s->jacobian, bytes)) return 0;
    memcpy(s->factored, s->jacobian, bytes);
    *s->is_factored = 0;
    for (int i = 0; i < n * n; i++) {
        a[i] = s->jacobian[i];
        bounds[i] = fabs(a[i]);
        if (!isfinite(a[i])) return 1;
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k; i < n; i++) {
            if (fabs(a[i * n + k]) <= 8 * DBL_EPSILON * bounds[i * n + k]) a[i * n + k] = 0;
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        }
        if (a[best * n + k] == 0) return 1;
        s->pivots[k] = best;
        if (best != k) {
            for (int j = 0; j < n; j++) {
                swap(a + k * n + j, a + best * n + j);
                swap(bounds + k * n + j, bounds + best * n + j);
            }
        }
        for (int i = k + 1; i < n; i++) {
            if (a[i * n + k] == 0) continue;
            a[i * n + k] /= a[k * n + k];
            const double share = a[i * n + k];
            for (int j = k + 1; j < n; j++) {
                a[i * n + j] -= share * a[k * n + j];
                bounds[i * n + j] += fabs(share * a[k * n + j]);
            }
        }
    }
    *s->is_factored = 1;
    return 0;
}

/* b becomes the change of the unknowns that cancels the residuals b. */
static void cancel(const newton *s, double *b) {
    const int n = s->n;
    for (int k = 0; k < n; k++) swap(b + k, b + (int)s->pivots[k]);
    for (int i = 0; i < n; i++) {
        b[i] = -b[i];
        for (int j = 0; j < i; j++) b[i] -= s->lu[i * n + j] * b[j];
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) b[i] -= s->lu[i * n + j] * b[j];
        b[i] /= s->lu[i * n + i];
    }
}

/* Relative to the unknowns in `base`, or to `least` where they are smaller. */
static double size(const newton *s, const double *change, double least) {
    double sum = 0;
    for (int i = 0; i < s->n; i++) sum += fabs(change[i]) / (fabs(s->base[i]) + least);
    return sum / s->n;
}

/* Moves along `step` until the next step, by the same Jacobian, would be shorter. */
static int damp(kp_instance *m, const kp_loop *loop, const newton *s, const double *x) {
    const double before = size(s, s->step, 1);
    double share = 1;
    for (int halvings = 0; halvings < MAX_HALVINGS; halvings++) {
        for (int i = 0; i < s->n; i++) s->z[i] = s->base[i] + share * s->step[i];
        kp_call(m, loop->residuals, x, s->residuals, s->jacobian);
        cancel(s, s->residuals);
        if (size(s, s->residuals, 1) < (1 - LEAST_DECREASE * share) * before) return 0;
        if (before < ROUND_OFF_STEP) break;
        share /= 2;
    }
    copy(s, s->z, s->base);
    return 1;
}

static int iterate(kp_instance *m, const kp_loop *loop, const newton *s, const double *x) {
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        kp_call(m, loop->residuals, x, s->step, s->jacobian);
        copy(s, s->base, s->z);
        if (size(s, s->step, 1) == 0) return 0;
        if (factor(s)) return 1;
        cancel(s, s->step);
        if (size(s, s->step, TINY) < CONVERGED) {
            for (int i = 0; i < s->n; i++) s->z[i] += s->step[i];
            return 0;
        }
        if (damp(m, loop, s, x)) return !(size(s, s->step, 1) < ROUND_OFF_STEP);
    }
    return 1;
}

static int solve_nonlinear(kp_instance *m, const kp_loop *loop, const newton *s, const double *x) {
    /* A guess of zero often lies where the Jacobian is singular or the equations are undefined. */
    static const double NUDGES[] = {0, 1e-3, -1e-3, 1, -1};
    const double *guess = m->guesses + (loop->unknowns.first - KP_MODEL->unknowns.first);
    for (size_t attempt = 0; attempt < sizeof NUDGES / sizeof *NUDGES; attempt++) {
        for (int i = 0; i < s->n; i++) s->z[i] = guess[i] + NUDGES[attempt] * (1 + 0.1 * i);
        if (!iterate(m, loop, s, x)) return 0;
    }
    copy(s, s->z, guess);
    return kp_fail(m,
                   "At t = %.9g s no solution was found for the nonlinear equations at %s. If they "
                   "have one, give their unknowns start values near it.",
                   *kp_time(m), loop->place);
}

static int singular(kp_instance *m, const kp_loop *loop) {
    return kp_fail(m, "At t = %.9g s the equations at %s are singular.", *kp_time(m),
                   loop->place);
}

static int solve_linear(kp_instance *m, const kp_loop *loop, const newton *s, const double *x) {
    memset(s->z, 0, (size_t)s->n * sizeof *s->z);
    kp_call(m, loop->residuals, x, s->step, s->jacobian);
    if (factor(s)) return singular(m, loop);
    cancel(s, s->step);
    copy(s, s->z, s->step);
    /* Once more on what is left: a torn loop can lose many digits in one pass. */
    kp_call(m, loop->residuals, x, s->step, s->jacobian);
    cancel(s, s->step);
    for (int i = 0; i < s->n; i++) s->z[i] += s->step[i];
    return 0;
}

int kp_solve_loops(kp_instance *m, const kp_loop *loops, int count, const double *x) {
    for (int i = 0; i < count; i++) {
        const newton s = open_loop(m, &loops[i]);
        const int failed = loops[i].linear ? solve_linear(m, &loops[i], &s, x)
                                           : solve_nonlinear(m, &loops[i], &s, x);
        if (failed) return 1;
    }
    return 0;
}

int kp_differentiate_loops(kp_instance *m) {
    for (int i = 0; i < KP_MODEL->loop_count; i++) {
        const kp_loop *loop = &KP_MODEL->loops[i];
        const newton s = open_loop(m, loop);
        kp_call(m, loop->residuals, m->values, s.residuals, s.jacobian);
        if (factor(&s)) return singular(m, loop);
        kp_call(m, loop->tangent, m->values, s.step, NULL);
        cancel(&s, s.step);
        copy(&s, m->changes + loop->unknowns.first, s.step);
    }
    return 0;
}
