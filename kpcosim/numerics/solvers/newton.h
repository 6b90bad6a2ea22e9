/* Solves (x1 - x0) / period = g(x0, x1) to round-off. newton.py is the same, and says how. */
#ifndef KP_NEWTON_H
#define KP_NEWTON_H

#include "kp_native.h"
#include "sparse.h"

typedef int (*kp_slope)(void *model, const double *x0, const double *x1, double *g);

typedef struct {
    kp_slope slope;
    void *model;
    kp_sparse sparse;
    const double *nominals, *x0;
    double period;
    double *x1, *reached, *g, *change, *per_size, *per_terms, *work, *jacobian, *lu;
    int factored; /* `lu` is for the whole period */
    int wasted;   /* iterations that a newer Jacobian might have saved */
} kp_newton;

typedef enum {
    KP_NEWTON_OK,
    KP_NEWTON_MODEL_FAILED,
    KP_NEWTON_NO_SOLUTION,
    KP_NEWTON_SINGULAR,
    KP_NEWTON_POLE
} kp_newton_status;

/* How many values kp_newton_open takes from `block`. */
size_t kp_newton_values(const int *plan);

void kp_newton_open(kp_newton *newton, kp_slope slope, void *model, const int *plan,
                    const double *nominals, double period, double **block);

/* Overwrites x with x1, unless it fails. */
kp_newton_status kp_newton_step(kp_newton *newton, double *x);

/* Puts the reason for a failed step from x into the plant's message, and returns 1. */
int kp_newton_fail(const kp_newton *newton, kp_newton_status status, const double *x,
                   kp_plant *plant, double t);

#endif
