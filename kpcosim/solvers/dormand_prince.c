/* The explicit Runge-Kutta pair of Dormand and Prince, of order 5(4). */
#include "solver_state.h"

enum { SIXTH_SLOPE = KP_SCRATCH + 4, SIXTH_STAGE, DIFFERENCE };

double kp_dormand_prince_try(kp_solver *solver, const kp_ode *ode, double t, double h,
                             const double *x) {
    const int n = solver->n;
    const double *k1 = kp_vector(solver, KP_SLOPE);
    double *k2 = kp_vector(solver, KP_SCRATCH);
    double *k3 = k2 + n;
    double *k4 = k3 + n;
    double *k5 = k4 + n;
    double *k6 = kp_vector(solver, SIXTH_SLOPE);
    double *k7 = kp_vector(solver, KP_END_SLOPE);
    double *y = kp_vector(solver, SIXTH_STAGE);
    double *end = kp_vector(solver, KP_END);
    double *error = kp_vector(solver, DIFFERENCE);

    for (int i = 0; i < n; i++) y[i] = x[i] + h / 5 * k1[i];
    if (ode->rhs(ode->model, t + h / 5, y, k2)) return KP_TRY_RHS_FAILED;

    for (int i = 0; i < n; i++) y[i] = x[i] + h * (3. / 40 * k1[i] + 9. / 40 * k2[i]);
    if (ode->rhs(ode->model, t + 3. / 10 * h, y, k3)) return KP_TRY_RHS_FAILED;

    for (int i = 0; i < n; i++)
        y[i] = x[i] + h * (44. / 45 * k1[i] - 56. / 15 * k2[i] + 32. / 9 * k3[i]);
    if (ode->rhs(ode->model, t + 4. / 5 * h, y, k4)) return KP_TRY_RHS_FAILED;

    for (int i = 0; i < n; i++)
        y[i] = x[i] + h * (19372. / 6561 * k1[i] - 25360. / 2187 * k2[i] + 64448. / 6561 * k3[i] -
                           212. / 729 * k4[i]);
    if (ode->rhs(ode->model, t + 8. / 9 * h, y, k5)) return KP_TRY_RHS_FAILED;

    for (int i = 0; i < n; i++)
        y[i] = x[i] + h * (9017. / 3168 * k1[i] - 355. / 33 * k2[i] + 46732. / 5247 * k3[i] +
                           49. / 176 * k4[i] - 5103. / 18656 * k5[i]);
    if (ode->rhs(ode->model, t + h, y, k6)) return KP_TRY_RHS_FAILED;

    for (int i = 0; i < n; i++)
        end[i] = x[i] + h * (35. / 384 * k1[i] + 500. / 1113 * k3[i] + 125. / 192 * k4[i] -
                             2187. / 6784 * k5[i] + 11. / 84 * k6[i]);
    if (ode->rhs(ode->model, t + h, end, k7)) return KP_TRY_RHS_FAILED;

    /* The last term carries an overflow of the state into the norm. */
    for (int i = 0; i < n; i++)
        error[i] = 71. / 57600 * k1[i] - 71. / 16695 * k3[i] + 71. / 1920 * k4[i] -
                   17253. / 339200 * k5[i] + 22. / 525 * k6[i] - 1. / 40 * k7[i] + 0 * end[i];
    const double size = kp_norm(n, error, kp_vector(solver, KP_WEIGHTS));
    return isfinite(size) ? h * size : KP_TRY_RHS_FAILED;
}

/* The last two stages are at the same time, so they give a difference quotient of f. */
double kp_dormand_prince_stiffness(kp_solver *solver) {
    const int n = solver->n;
    const double *weights = kp_vector(solver, KP_WEIGHTS);
    const double *y6 = kp_vector(solver, SIXTH_STAGE);
    const double *y7 = kp_vector(solver, KP_END);
    const double *k6 = kp_vector(solver, SIXTH_SLOPE);
    const double *k7 = kp_vector(solver, KP_END_SLOPE);
    double rise = 0;
    double run = 0;
    for (int i = 0; i < n; i++) {
        rise += fabs(k7[i] - k6[i]) * weights[i];
        run += fabs(y7[i] - y6[i]) * weights[i];
    }
    return run > 0 ? rise / run : 0;
}
