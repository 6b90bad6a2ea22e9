/* Sparse Jacobians and their LU factors, in the fixed order of a plan from sparsity.py. */
#ifndef KP_SPARSE_H
#define KP_SPARSE_H

#include <math.h>

#include "solver.h"

/* A plan holds these fields one after another. A matrix is `size` values, row after row in the
 * order of elimination, with room for the fill. Vectors keep the model's own order. */
typedef struct {
    int n, size, colours, entries;
    const int *order;        /* n: the state that is eliminated k-th */
    const int *rank;         /* n: the inverse of `order` */
    const int *start;        /* n + 1: where row k starts */
    const int *diagonal;     /* n: where its pivot is */
    const int *column;       /* size: the state that each value multiplies */
    const int *colour;       /* n: states of one colour can be perturbed together */
    const int *colour_start; /* colours + 1: the entries that each colour gives */
    const int *entry_row;    /* entries: the derivative that an entry belongs to */
    const int *entry_place;  /* entries: its place among the values */
} kp_sparse;

kp_sparse kp_sparse_view(const int *plan);

/* df/dx at (t, x), where f(t, x) = f0. `work` holds 2 n. Nonzero if f fails on both sides. */
int kp_sparse_jacobian(const kp_sparse *s, const kp_ode *ode, double t, const double *x,
                       const double *f0, const double *nominals, double *jacobian, double *work);

/* An estimate of the largest eigenvalue's size. `work` holds 2 n. */
double kp_sparse_radius(const kp_sparse *s, const double *jacobian, const double *nominals,
                        double *work);

/* product = |jacobian| x */
void kp_sparse_bound(const kp_sparse *s, const double *jacobian, const double *x, double *product);

/* The factors of shift I - jacobian. `work` holds n. Nonzero if a pivot vanishes. */
int kp_sparse_factor(const kp_sparse *s, const double *jacobian, double shift, double *lu,
                     double *work);
void kp_sparse_solve(const kp_sparse *s, const double *lu, double *b);

/* Not complex.h, which some compilers of FMU sources lack. */
typedef struct {
    double re, im;
} kp_complex;

int kp_sparse_factor_complex(const kp_sparse *s, const double *jacobian, kp_complex shift,
                             kp_complex *lu, kp_complex *work);
void kp_sparse_solve_complex(const kp_sparse *s, const kp_complex *lu, kp_complex *b);

/* The largest |x[i]| weights[i], or infinity if any is not finite. */
static inline double kp_norm(int n, const double *x, const double *weights) {
    double largest = 0, sum = 0;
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
