/* An error-controlled one-step ODE solver for stiff and non-stiff models. */
#ifndef KP_SOLVER_H
#define KP_SOLVER_H

#include <stddef.h>

#include "ode.h"

enum { KP_SOLVER_OK, KP_SOLVER_RHS_FAILED, KP_SOLVER_STEP_TOO_SMALL };

size_t kp_solver_bytes(const int *plan);

/* The error allowed in state i is tolerance * (nominals[i] + |x[i]|). */
void kp_solver_init(kp_solver *solver, const int *plan, double tolerance, const double *nominals);

void kp_solver_set_nominals(kp_solver *solver, const double *nominals);

/* Their place is known before kp_solver_init. */
const double *kp_solver_nominals(kp_solver *solver);

/* The state or the model has jumped. The step size and the Jacobian stay as guesses. */
void kp_solver_restart(kp_solver *solver);

/* One accepted step from (t, x), at most `limit` long. A step that reaches the limit gives
 * *taken == limit exactly. After a failure x is unchanged. */
int kp_solver_step(kp_solver *solver, const kp_ode *ode, double t, double limit, double *x,
                   double *taken);

#endif
