/* What solver.c shares with its two methods. */
#ifndef KP_SOLVER_STATE_H
#define KP_SOLVER_STATE_H

#include <stddef.h>

#include "sparse.h"

/* The vectors in `data`, in this order. The Jacobian and its two factorizations follow them. */
enum {
    KP_NOMINALS,                 /* first, for kp_solver_nominals */
    KP_WEIGHTS,                  /* 1 / the error allowed */
    KP_SLOPE,                    /* f at the step's start */
    KP_END,                      /* the state after the step that was last tried */
    KP_END_SLOPE,                /* f there */
    KP_STAGES,                   /* 3: Radau's stages, less the start */
    KP_PAST = KP_STAGES + 3,     /* 3: those of the step before */
    KP_SCRATCH = KP_PAST + 3,    /* 8 */
    KP_VECTORS = KP_SCRATCH + 8
};

struct kp_solver {
    double tolerance;
    double step;     /* the next to try; 0 at first */
    double past;     /* the length of the step in KP_PAST; 0 if there is none */
    double factored; /* the step that the factors are for; 0 if there are none */
    double radius;   /* the Jacobian's spectral radius */
    double crawled;  /* the time covered since the pace was last checked */
    int n;
    int has_slope;
    int has_jacobian;
    int fresh;  /* the Jacobian is of this step's start */
    int wasted; /* Newton iterations that a newer Jacobian might have saved */
    int stiff;  /* Radau is in use */
    int votes;  /* for the other method */
    int steps;  /* since a limit was last reached */
    double data[];
};

static inline double *kp_vector(kp_solver *solver, int which) {
    return solver->data + (size_t)which * (size_t)solver->n;
}

/* Each method tries one step into KP_END and KP_END_SLOPE, and returns its error over the error
 * allowed, or one of these. */
#define KP_TRY_RHS_FAILED (-1.0)
#define KP_TRY_NO_CONVERGENCE (-2.0)

double kp_dormand_prince_try(kp_solver *solver, const kp_ode *ode, double t, double h,
                             const double *x);

/* The size of the eigenvalue that the step just tried has felt most. */
double kp_dormand_prince_stiffness(kp_solver *solver);

/* `after_jump` says that x may lie off the slow solution, where a fast transient begins. */
double kp_radau_try(kp_solver *solver, const kp_ode *ode, double t, double h, const double *x,
                    int after_jump);

#endif
