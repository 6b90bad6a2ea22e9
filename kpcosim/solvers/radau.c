/* Radau IIA with three stages: implicit, L-stable and of order 5.
 * Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.8. */
#include <float.h>

#include "solver_state.h"

static const double NODES[3] = {0.1550510257216822, 0.6449489742783178, 1};

/* h times the collocation polynomial's slope at the start and at each node, from the stages. */
static const double SLOPES[4][3] = {
    {10.048809399827416, -1.382142733160749, 0.3333333333333333},
    {3.224744871391589, 1.1678400846904056, -0.25319726474218085},
    {-3.5678400846904057, 0.775255128608411, 1.0531972647421808},
    {5.531972647421808, -7.531972647421808, 5.0},
};

/* The last three rows of SLOPES are T diag(GAMMA, ALPHA + i BETA) T^-1, in real form. That splits
 * Newton's system into a real and a complex one, each of the model's own size. */
#define GAMMA 3.6378342527444985
#define ALPHA 2.681082873627747
#define BETA 3.0504301992474083
static const double T[3][3] = {
    {0.09443876248897534, -0.14125529502095416, -0.030029194105147185},
    {0.25021312296533227, 0.2041293522937999, 0.3829421127572622},
    {1.0, 0.9999999999999999, 0.0},
};
static const double T_INVERSE[3][3] = {
    {4.178718591551904, 0.32768282076105953, 0.5233764454994501},
    {-4.178718591551905, -0.3276828207610596, 0.47662355450054994},
    {-0.502872634945775, 2.5719269498556048, -0.5960392048282231},
};

#define MAX_ITERATIONS 7
/* Newton's error has the same sign step after step, so it must be far below the tolerance. */
#define NEWTON_SHARE 1e-3
/* The estimate is of order 3 and the step of order 5. */
#define ESTIMATE_SHARE 0.25
/* An iteration that contracts by less than this has stalled. It is then good at a larger share. */
#define LEAST_CONTRACTION 0.5
#define STALLED_SHARE 0.1
/* A row's defect is harmless at this share of the tolerance, and small at this share of the move
 * that the Jacobian claims. */
#define HARMLESS_DEFECT 0.01
#define SMALL_DEFECT 0.1
/* The last step's polynomial is continued over at most this many of its lengths. */
#define LONGEST_EXTRAPOLATION 12
/* Factors serve for a step that is this near to their own, relatively. */
#define SAME_STEP 1e-6
/* Iterations that a kept Jacobian may waste, beside those that a new one would cost. */
#define MOST_WASTED 10

typedef struct {
    kp_solver *solver;
    const kp_ode *ode;
    kp_sparse sparse;
    double t;
    double h;
    const double *x;
    const double *weights;
    double *z;
    double *scratch;
    double *jacobian;
    double *real_lu;
    kp_complex *complex_lu;
} radau;

static double dot3(const double *row, double a, double b, double c) {
    return row[0] * a + row[1] * b + row[2] * c;
}

static int renew_jacobian(const radau *r) {
    kp_solver *solver = r->solver;
    const double *nominals = kp_vector(solver, KP_NOMINALS);
    solver->factored = 0;
    solver->wasted = 0;
    const int failed =
        kp_sparse_jacobian(&r->sparse, r->ode, r->t, r->x, kp_vector(solver, KP_SLOPE), nominals,
                           r->jacobian, r->scratch);
    solver->has_jacobian = !failed;
    solver->fresh = !failed;
    if (failed) return 1;
    solver->radius = kp_sparse_radius(&r->sparse, r->jacobian, nominals, r->scratch);
    return 0;
}

static int factor_for_step(const radau *r) {
    const kp_complex shift = {ALPHA / r->h, BETA / r->h};
    if (fabs(r->h - r->solver->factored) <= SAME_STEP * r->h) return 0;
    r->solver->factored = 0;
    if (kp_sparse_factor(&r->sparse, r->jacobian, GAMMA / r->h, r->real_lu, r->scratch) ||
        kp_sparse_factor_complex(&r->sparse, r->jacobian, shift, r->complex_lu,
                                 (kp_complex *)r->scratch))
        return 1;
    r->solver->factored = r->h;
    return 0;
}

/* Continue the last step's polynomial, unless there is none or it was far shorter. */
static void guess_stages(const radau *r) {
    const int n = r->sparse.n;
    const double *past = kp_vector(r->solver, KP_PAST);
    for (int s = 0; s < 3; s++) {
        double basis[3] = {0, 0, 0};
        if (r->h < LONGEST_EXTRAPOLATION * r->solver->past) {
            const double at = 1 + NODES[s] * r->h / r->solver->past;
            for (int j = 0; j < 3; j++) {
                const double a = NODES[(j + 1) % 3];
                const double b = NODES[(j + 2) % 3];
                const double c = NODES[j];
                basis[j] = at * (at - a) * (at - b) / (c * (c - a) * (c - b));
            }
            basis[2] -= 1;
        }
        for (int i = 0; i < n; i++)
            r->z[s * n + i] = dot3(basis, past[i], past[n + i], past[2 * n + i]);
    }
}

/* Leaves the stage in KP_END. */
static int evaluate_stage(const radau *r, int s, double *f) {
    const int n = r->sparse.n;
    double *stage = kp_vector(r->solver, KP_END);
    for (int i = 0; i < n; i++) stage[i] = r->x[i] + r->z[s * n + i];
    return r->ode->rhs(r->ode->model, r->t + NODES[s] * r->h, stage, f);
}

/* f less the polynomial's slope, at the start (0) or at a node. */
static void defect(const radau *r, int where, const double *f, double *result) {
    const int n = r->sparse.n;
    const double *z = r->z;
    const double rate = 1 / r->h;
    for (int i = 0; i < n; i++)
        result[i] = f[i] - rate * dot3(SLOPES[where], z[i], z[n + i], z[2 * n + i]);
}

/* One Newton iteration. `change` comes with f at the first two stages, and leaves with the
 * corrections of all three. */
static void correct_stages(const radau *r, double *change) {
    const int n = r->sparse.n;
    double *real = change + 3 * n;
    kp_complex *pair = (kp_complex *)(real + n);
    defect(r, 1, change, change);
    defect(r, 2, change + n, change + n);
    defect(r, 3, kp_vector(r->solver, KP_END_SLOPE), change + 2 * n);
    for (int i = 0; i < n; i++) {
        const double a = change[i];
        const double b = change[n + i];
        const double c = change[2 * n + i];
        real[i] = dot3(T_INVERSE[0], a, b, c);
        pair[i] = (kp_complex){dot3(T_INVERSE[1], a, b, c), dot3(T_INVERSE[2], a, b, c)};
    }
    kp_sparse_solve(&r->sparse, r->real_lu, real);
    kp_sparse_solve_complex(&r->sparse, r->complex_lu, pair);
    for (int s = 0; s < 3; s++)
        for (int i = 0; i < n; i++) {
            change[s * n + i] = dot3(T[s], real[i], pair[i].re, pair[i].im);
            r->z[s * n + i] += change[s * n + i];
        }
}

/* A Jacobian that is far too large makes every correction small, converged or not. So each row's
 * defect must be harmless as it is, or else small beside what the Jacobian claims to have moved. */
static int jacobian_holds(const radau *r, const double *change, const double *left, double *work) {
    const int n = r->sparse.n;
    if (r->h * kp_norm(n, left, r->weights) <= HARMLESS_DEFECT) return 1;
    for (int i = 0; i < n; i++) work[i] = SMALL_DEFECT * fabs(change[i]);
    kp_sparse_bound(&r->sparse, r->jacobian, work, work + n);
    for (int i = 0; i < n; i++)
        if (r->h * (fabs(left[i]) - work[n + i]) * r->weights[i] > HARMLESS_DEFECT) return 0;
    return 1;
}

/* How far each row of f moves when x is rounded. No iteration can get below that. */
static void estimate_noise(const radau *r, double *noise, double *work) {
    for (int i = 0; i < r->sparse.n; i++) work[i] = 4 * DBL_EPSILON * fabs(r->x[i]);
    kp_sparse_bound(&r->sparse, r->jacobian, work, noise);
}

/* Zeroes the rows of a defect that are noise. True if they would matter in a model less stiff. */
static int drop_noise(const radau *r, const double *noise, double *left) {
    int matters = 0;
    for (int i = 0; i < r->sparse.n; i++) {
        if (!(fabs(left[i]) <= noise[i])) continue;
        if (r->h * fabs(left[i]) * r->weights[i] > 1) matters = 1;
        left[i] = 0;
    }
    return matters;
}

/* 0 once the stages have converged. f at the step's end is needed in any case, and it shows how
 * fast the iteration contracts, so one iteration can be enough. */
static double solve_stages(const radau *r) {
    const int n = r->sparse.n;
    double *change = r->scratch;
    double *left = change + 3 * n;
    double *next = left + n;
    double *noise = next + 2 * n;
    double *end_slope = kp_vector(r->solver, KP_END_SLOPE);
    double before = INFINITY;
    estimate_noise(r, noise, next);
    guess_stages(r);
    if (evaluate_stage(r, 2, end_slope)) return KP_TRY_RHS_FAILED;
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        if (evaluate_stage(r, 0, change) || evaluate_stage(r, 1, change + n))
            return KP_TRY_RHS_FAILED;
        correct_stages(r, change);
        const double last = kp_norm(n, change + 2 * n, r->weights);
        const double size =
            fmax(last, fmax(kp_norm(n, change, r->weights), kp_norm(n, change + n, r->weights)));
        if (!isfinite(size) || evaluate_stage(r, 2, end_slope)) return KP_TRY_RHS_FAILED;

        defect(r, 3, end_slope, left);
        if (drop_noise(r, noise, left) && !r->solver->fresh) {
            /* That rests on the Jacobian, so check it now and then, and always after a jump. */
            if (r->solver->past == 0) break;
            r->solver->wasted++;
        }
        for (int i = 0; i < n; i++) next[i] = GAMMA * left[i];
        kp_sparse_solve(&r->sparse, r->real_lu, next);
        const double coming = kp_norm(n, next, r->weights);
        if (!isfinite(coming)) return KP_TRY_RHS_FAILED;
        const double remaining = coming < last ? size * coming / last : fmax(size, coming);
        const int stalled = size > LEAST_CONTRACTION * before; /* perhaps at the model's noise */
        const double allowed = stalled ? STALLED_SHARE : NEWTON_SHARE;
        if (remaining <= allowed && jacobian_holds(r, change + 2 * n, left, next)) return 0;
        if (stalled) break;
        before = size;
        r->solver->wasted++;
    }
    return KP_TRY_NO_CONVERGENCE;
}

/* The defect at the start, damped as the stiff modes would damp it. */
static double estimate_error(const radau *r, const double *slope, double *error) {
    defect(r, 0, slope, error);
    kp_sparse_solve(&r->sparse, r->real_lu, error);
    return kp_norm(r->sparse.n, error, r->weights);
}

double kp_radau_try(kp_solver *solver, const kp_ode *ode, double t, double h, const double *x,
                    int after_jump) {
    const kp_sparse sparse = kp_sparse_view(ode->plan);
    double *jacobian = kp_vector(solver, KP_VECTORS);
    double *real_lu = jacobian + sparse.size;
    const radau r = {
        .solver = solver,
        .ode = ode,
        .sparse = sparse,
        .t = t,
        .h = h,
        .x = x,
        .weights = kp_vector(solver, KP_WEIGHTS),
        .z = kp_vector(solver, KP_STAGES),
        .scratch = kp_vector(solver, KP_SCRATCH),
        .jacobian = jacobian,
        .real_lu = real_lu,
        .complex_lu = (kp_complex *)(real_lu + sparse.size),
    };
    const int n = sparse.n;

    /* Renew the Jacobian when keeping it has cost as much as a new one would. */
    int renew =
        !solver->has_jacobian || (!solver->fresh && solver->wasted > MOST_WASTED + sparse.colours);
    for (;;) {
        if (renew && renew_jacobian(&r)) return KP_TRY_RHS_FAILED;
        const double outcome = factor_for_step(&r) ? KP_TRY_NO_CONVERGENCE : solve_stages(&r);
        if (outcome == 0) break;
        if (solver->fresh) return outcome;
        renew = 1;
    }

    double *error = r.scratch;
    double *moved = error + n;
    double *slope = moved + n;
    const double size = ESTIMATE_SHARE * estimate_error(&r, kp_vector(solver, KP_SLOPE), error);
    if (size <= 1 || !after_jump) return size;
    /* A fast transient that dies within the step counts in full above. Damp it once more. */
    for (int i = 0; i < n; i++) moved[i] = x[i] + error[i];
    if (ode->rhs(ode->model, t, moved, slope)) return size;
    return fmin(size, estimate_error(&r, slope, error));
}
