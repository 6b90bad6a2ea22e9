/* Sparse Jacobians and their LU factors, in the fixed order of a plan from sparsity.py. */
#ifndef KP_SPARSE_H
#define KP_SPARSE_H

#include "ode.h"

/* A plan holds these fields one after another. A matrix is `size` values, row after row in the
 * order of elimination, with room for the fill. Vectors keep the model's own order. */
typedef struct {
    int n;
    int size;
    int colours;
    int entries;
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
    double re;
    double im;
} kp_complex;

int kp_sparse_factor_complex(const kp_sparse *s, const double *jacobian, kp_complex shift,
                             kp_complex *lu, kp_complex *work);
void kp_sparse_solve_complex(const kp_sparse *s, const kp_complex *lu, kp_complex *b);

#endif
