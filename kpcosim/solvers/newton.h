/* Solves (x1 - x0) / period = g(x0, x1) to round-off, by Newton's method.
 *
 * Iteration starts at x0 and must contract all the way, which only the root next to x0 allows. It
 * ends when each equation's residual is round-off beside the terms that meet in it. The factors are
 * kept from step to step while they converge quickly.
 *
 * A trajectory that moves by very little in a step is continued instead, and then one iteration is
 * usually enough.
 */
#ifndef KP_NEWTON_H
#define KP_NEWTON_H

#include <stddef.h>

#include "kp_native.h"
#include "sparse.h"

typedef int (*kp_slope)(void *model, const double *x0, const double *x1, double *g);

typedef struct {
    kp_slope slope;
    void *model;
    kp_failure *failure; /* in which `slope` notes its failures too */
    kp_sparse sparse;
    const double *nominals;
    const double *x0;
    double period;
    double *x1;
    double *reached;
    double *g;
    double *change;
    double *per_size;
    double *per_terms;
    double *work;
    double *jacobian;
    double *lu;
    double *inverse; /* of a small system, by columns: a product is quicker than the two solves */
    int inverted;    /* `inverse` is that of `lu` */
    double *moved;        /* in the last step */
    double *moved_before; /* in the one before it */
    int continues;        /* 1 where each step starts from the last one's end; set by the caller */
    int small_steps;      /* in a row */
    int factored; /* `lu` is for the whole period */
    int wasted;   /* iterations that a newer Jacobian might have saved */
} kp_newton;

/* How many values kp_newton_open takes from `block`. */
size_t kp_newton_values(const int *plan);

void kp_newton_open(kp_newton *newton, kp_slope slope, void *model, kp_failure *failure,
                    const int *plan, const double *nominals, double period, double **block);

/* Overwrites x with x1, unless it fails. `step` must be the period. */
int kp_newton_step(kp_newton *newton, double *x, double step);

#endif
