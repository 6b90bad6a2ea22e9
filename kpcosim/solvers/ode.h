/* An ordinary differential equation, as all parts of the solver see it. */
#ifndef KP_ODE_H
#define KP_ODE_H

#include <math.h>

/* Nonzero means that the model cannot be evaluated there; the solver tries a shorter step. */
typedef int (*kp_rhs)(void *model, double t, const double *x, double *dx);

typedef struct {
    kp_rhs rhs;
    void *model;
    const int *plan; /* from sparsity.py */
} kp_ode;

/* One flat block with no pointers in it, so that a copy of its bytes is a saved state. */
typedef struct kp_solver kp_solver;

static inline void kp_copy(double *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* A number from 1 to 3 with no pattern in i, to start the power method from. */
static inline double kp_scattered(int i) { return 1 + i * 37 % 101 / 50.0; }

/* The largest |x[i]| weights[i], or infinity if any is not finite. */
static inline double kp_norm(int n, const double *x, const double *weights) {
    double largest = 0;
    double sum = 0;
    for (int i = 0; i < n; i++) {
        const double size = fabs(x[i]) * weights[i];
        largest = size > largest ? size : largest;
        sum += size;
    }
    return isfinite(sum) ? largest : INFINITY;
}

/* The index of the first value that is not finite, or -1. */
static inline int kp_not_finite(int n, const double *x) {
    for (int i = 0; i < n; i++)
        if (!isfinite(x[i])) return i;
    return -1;
}

#endif
