/* Step sizes, and the choice between the explicit and the implicit method. */
#include "solver.h"

#include <float.h>
#include <string.h>

#include "solver_state.h"

/* Factors on the step, after Hairer and Wanner, "Solving Ordinary Differential Equations". */
#define SAFETY 0.9
#define MAX_GROWTH 8.0
#define MAX_SHRINKING 0.1
#define AFTER_NO_CONVERGENCE 0.4
#define AFTER_RHS_FAILED 0.25
#define NOT_WORTH_NEW_FACTORS 1.2
/* Below this share of the tolerance, either method's step grows by MAX_GROWTH. */
#define NEGLIGIBLE_ERROR 1e-5
#define MAX_TRIES 200
/* The first step changes no state by more than this share of its size, and takes no more than this
 * share of the call or of LONG_CALL seconds. */
#define FIRST_SHARE 1e-3
#define LONG_CALL 1e3
/* A step may be stretched by 2% to save one. Beyond so many steps, a sliver does not matter. */
#define ROUNDING_UP 0.98
#define MOST_EVEN_STEPS 1e6
/* The method changes after so many votes. With so few steps in a call, the explicit one is cheap.
 */
#define VOTES_TO_SWITCH 16
#define FEW_STEPS 3.5
/* An explicit step with such an error, and this far beyond its stability, has blown up. */
#define BLOWN_UP_ERROR 1e4
#define BLOWN_UP_STEP 10
/* The explicit method is stable while the step times the spectral radius is below about 3.3. */
#define STIFF_STEP 2.0
/* A call ends when the steps that it has taken, times those that it still needs at its present
 * pace, exceed MAX_EFFORT. So a collapse ends at once, and no call exceeds 2e7 steps. */
#define PACE_STEPS 2000
#define MAX_EFFORT 1e14

size_t kp_solver_bytes(const int *plan) {
    const kp_sparse sparse = kp_sparse_view(plan);
    const size_t values = KP_VECTORS * (size_t)sparse.n + 4 * (size_t)sparse.size;
    return sizeof(kp_solver) + values * sizeof(double);
}

void kp_solver_init(kp_solver *solver, const int *plan, double tolerance, const double *nominals) {
    memset(solver, 0, kp_solver_bytes(plan));
    solver->n = kp_sparse_view(plan).n;
    solver->tolerance = fmax(tolerance, 100 * DBL_EPSILON);
    kp_solver_set_nominals(solver, nominals);
}

void kp_solver_set_nominals(kp_solver *solver, const double *nominals) {
    kp_copy(kp_vector(solver, KP_NOMINALS), nominals, solver->n);
}

const double *kp_solver_nominals(kp_solver *solver) { return solver->data; }

void kp_solver_restart(kp_solver *solver) {
    solver->has_slope = 0;
    solver->fresh = 0;
    solver->past = 0;
}

static void switch_method(kp_solver *solver) {
    solver->stiff = !solver->stiff;
    solver->votes = 0;
    solver->has_jacobian = 0;
    solver->fresh = 0;
    solver->past = 0;
}

/* After an accepted step. */
static void choose_method(kp_solver *solver, const kp_ode *ode, double h, double limit) {
    if (solver->stiff)
        solver->votes = h * solver->radius < STIFF_STEP ? solver->votes + 1 : 0;
    else if (limit < FEW_STEPS * h)
        return;
    else if (h * kp_dormand_prince_stiffness(solver) > STIFF_STEP)
        solver->votes += 2;
    else if (solver->votes > 0)
        solver->votes--;
    if (solver->votes > VOTES_TO_SWITCH && solver->votes > kp_sparse_view(ode->plan).colours / 2)
        switch_method(solver);
}

/* The factor on the step that would put its error a little within the tolerance. */
static double step_factor(const kp_solver *solver, double error) {
    if (error < 0) return error == KP_TRY_NO_CONVERGENCE ? AFTER_NO_CONVERGENCE : AFTER_RHS_FAILED;
    if (error < NEGLIGIBLE_ERROR) return MAX_GROWTH;
    /* The estimates grow with the fourth and the fifth power of the step. */
    const double exact = solver->stiff ? 1 / sqrt(sqrt(error)) : pow(error, -0.2);
    const double factor = SAFETY * exact;
    if (factor < MAX_SHRINKING) return MAX_SHRINKING;
    return factor > MAX_GROWTH ? MAX_GROWTH : factor;
}

/* Equal steps to the limit leave no sliver, and share their factors. */
static double even_step(double wanted, double limit) {
    const double pieces = limit / wanted + ROUNDING_UP;
    if (pieces < 2) return limit;
    return pieces < MOST_EVEN_STEPS ? limit / (int)pieces : wanted;
}

static double first_step(kp_solver *solver, double limit) {
    const double speed = solver->tolerance * kp_norm(solver->n, kp_vector(solver, KP_SLOPE),
                                                     kp_vector(solver, KP_WEIGHTS));
    /* A model at rest may yet be driven by time, so feel the way into a long call. */
    return FIRST_SHARE / fmax(speed, fmax(1 / limit, 1 / LONG_CALL));
}

static int too_slow(kp_solver *solver, double h, double limit) {
    solver->crawled += h;
    if (h < limit) {
        solver->steps++;
        if (solver->steps % PACE_STEPS) return 0;
    }
    const double needed = PACE_STEPS * (limit / solver->crawled);
    const int hopeless = h < limit && needed * solver->steps > MAX_EFFORT;
    if (h == limit || hopeless) solver->steps = 0;
    solver->crawled = 0;
    return hopeless;
}

static void accept(kp_solver *solver, double h, double factor, double *x) {
    const size_t bytes = (size_t)solver->n * sizeof *x;
    memcpy(x, kp_vector(solver, KP_END), bytes);
    memcpy(kp_vector(solver, KP_SLOPE), kp_vector(solver, KP_END_SLOPE), bytes);
    if (solver->stiff) {
        memcpy(kp_vector(solver, KP_PAST), kp_vector(solver, KP_STAGES), 3 * bytes);
        solver->past = h;
        solver->fresh = 0;
        if (factor > 1 && factor < NOT_WORTH_NEW_FACTORS) factor = 1;
    }
    /* A step that the limit has cut very short says nothing against a longer one. */
    if (factor < MAX_GROWTH || h * factor > solver->step) solver->step = h * factor;
}

int kp_solver_step(kp_solver *solver, const kp_ode *ode, double t, double limit, double *x,
                   double *taken) {
    const int n = solver->n;
    const int restarted = !solver->has_slope;
    const double *nominals = kp_vector(solver, KP_NOMINALS);
    double *slope = kp_vector(solver, KP_SLOPE);
    double *weights = kp_vector(solver, KP_WEIGHTS);
    *taken = 0;
    if (n == 0 || limit == 0) {
        *taken = limit;
        return KP_SOLVER_OK;
    }
    if (!(limit > 0)) return KP_SOLVER_STEP_TOO_SMALL;
    if (restarted && (ode->rhs(ode->model, t, x, slope) || kp_not_finite(n, slope) >= 0))
        return KP_SOLVER_RHS_FAILED;
    solver->has_slope = 1;
    for (int i = 0; i < n; i++) weights[i] = 1 / (solver->tolerance * (nominals[i] + fabs(x[i])));
    if (solver->step == 0) solver->step = first_step(solver, limit);

    const double shortest = 4 * DBL_EPSILON * fabs(t) + 1e-100;
    double error = 0;
    for (int tries = 0; tries < MAX_TRIES; tries++) {
        const double h = even_step(solver->step > shortest ? solver->step : shortest, limit);
        error = solver->stiff ? kp_radau_try(solver, ode, t, h, x, restarted || tries)
                              : kp_dormand_prince_try(solver, ode, t, h, x);
        const double factor = step_factor(solver, error);
        if (error >= 0 && error <= 1) {
            if (too_slow(solver, h, limit)) break;
            const int was_rejected = tries > 0;
            accept(solver, h, was_rejected && factor > 1 ? 1 : factor, x);
            choose_method(solver, ode, h, limit);
            *taken = h;
            return KP_SOLVER_OK;
        }
        solver->step = h * factor;
        /* At rest only a step that has blown up shows the stiffness. */
        if (!solver->stiff && error > BLOWN_UP_ERROR &&
            h * kp_dormand_prince_stiffness(solver) > BLOWN_UP_STEP)
            solver->votes += 4;
        /* Newton's method has no way across a jump of f, which the explicit method steps over. */
        if (solver->stiff && error < 0 && (h * solver->radius < STIFF_STEP || h <= 2 * shortest))
            switch_method(solver);
        else if (h <= 1.05 * shortest)
            break;
    }
    kp_solver_restart(solver);
    solver->step = 0;
    return error == KP_TRY_RHS_FAILED ? KP_SOLVER_RHS_FAILED : KP_SOLVER_STEP_TOO_SMALL;
}
