/* A system under a continuous control law, as one system. closed_loop.py opens it.
 *
 * The plant has the state x, and the law the state c, the measurements m and the references r.
 * Where m follows u at once, u and m depend on each other, and so do their rates if the law uses
 * dm/dt. Each of the two algebraic loops is solved by Newton's method.
 */
#include <math.h>
#include <string.h>

#include "kernels.h"
#include "newton.h"

/* Of plant and law answering each other within one event. Two or three are usual. */
#define MAX_ROUNDS 20
/* The relative change of u from round to round that an algebraic loop may leave. */
#define SETTLED 1e-8
/* Of u, relative to its size. The cube root of the round-off suits a central difference. */
#define DIFFERENCE 6e-6

typedef struct {
    kp_kernel start;
    kp_kernel output;
    kp_kernel rates;
    kp_kernel project;
    kp_kernel output_rate; /* only with an algebraic loop in the rates */
    kp_kernel accept;      /* only for a law that needs it */
    int *pending;          /* see kernels.h */
    const int *plan;       /* of an algebraic loop */
    const int *measured;   /* the place of each m among the plant's outputs */
    const double *start_u;
    const double *ones;
    const double *slopes; /* of the loop's inputs */
    const double *plant_nominals;
    double *nominals; /* the plant's, then the law's */
    const int *shown; /* the elements of c that are outputs, after u */
    int shown_count;
    int law_states;
    int measurements;
    int references;
    int u_start;
    int u_size;
    int uses_rates;
    int may_be_direct; /* the plant's description allows that m follows u at once */
    int direct;        /* it has been seen to */
} loop_setup;

typedef struct {
    kp_system loop; /* first, so that this struct's address is the loop's */
    kp_system *plant;
    loop_setup setup;
    kp_newton for_u;
    kp_newton for_du;
    int started;

    /* The point at which the loop is being closed. */
    double t;
    const double *x;
    const double *v;
    const double *m_before; /* NULL outside an event */
    const double *c;

    double *y;
    double *m;
    double *other_m; /* under another u */
    double *last_m;  /* in the last round of an event */
    double *mean_m;  /* over a jump */
    double *dm;
    double *open_dm; /* at a constant u */
    double *gains;   /* dm/du */
    double *u;
    double *du;
    double *other_u;
    double *c_after_impulse;
    double *dc;
    double *drift; /* dc/dt at a constant m */

    /* The plant's inputs: under a trial u, under the law's u, and before an event. */
    double *trial_inputs;
    double *closed_inputs;
    double *old_inputs;
} closed_loop;

static int run(closed_loop *p, const kp_kernel *kernel, const double **in, int count, double *out) {
    return kp_run_kernel(kernel, in, count, out, p->setup.pending, p->plant->failure);
}

static const double *references(const closed_loop *p, const double *v) {
    return v + p->plant->inputs - p->setup.u_size;
}

/* The plant's inputs, from the loop's and u, which is zero if NULL. */
static void fill(const closed_loop *p, const double *v, const double *u, double *inputs) {
    const int first = p->setup.u_start;
    const int count = p->setup.u_size;
    for (int i = 0; i < first; i++) inputs[i] = v[i];
    for (int i = 0; i < count; i++) inputs[first + i] = u ? u[i] : 0;
    for (int i = first + count; i < p->plant->inputs; i++) inputs[i] = v[i - count];
}

static void pick_measured(const closed_loop *p, double *m) {
    for (int i = 0; i < p->setup.measurements; i++) m[i] = p->y[p->setup.measured[i]];
}

static int measure(closed_loop *p, const double *u, double *m) {
    fill(p, p->v, u, p->trial_inputs);
    if (p->plant->observe(p->plant->self, p->t, p->x, p->trial_inputs, p->y)) return 1;
    pick_measured(p, m);
    return 0;
}

static int law_rates(closed_loop *p, const double *m, double *dc) {
    const double *in[5] = {p->x + p->plant->states, m, p->dm, references(p, p->v)};
    return run(p, &p->setup.rates, in, 4, dc);
}

/* Sets c. If m has jumped, dm/dt is an impulse, and c jumps by its part of the rates. */
static int take_impulse(closed_loop *p) {
    const int count = p->setup.measurements;
    int jumped = 0;
    p->c = p->x + p->plant->states;
    if (!p->m_before || !p->setup.uses_rates) return 0;
    for (int i = 0; i < count; i++) {
        p->dm[i] = p->m[i] - p->m_before[i];
        p->mean_m[i] = (p->m[i] + p->m_before[i]) / 2;
        if (p->dm[i] != 0) jumped = 1;
    }
    if (!jumped) return 0;
    if (law_rates(p, p->mean_m, p->dc)) return 1;
    memset(p->dm, 0, (size_t)count * sizeof *p->dm);
    if (law_rates(p, p->mean_m, p->drift)) return 1;
    for (int i = 0; i < p->setup.law_states; i++) p->dc[i] = p->c[i] + (p->dc[i] - p->drift[i]);
    const double *in[2] = {p->dc};
    p->c = p->c_after_impulse;
    return run(p, &p->setup.project, in, 1, p->c_after_impulse);
}

/* What the law answers while the plant has the input u. Sets m and c. */
static int respond(closed_loop *p, const double *u, double *answer) {
    if (measure(p, u, p->m) || take_impulse(p)) return 1;
    const double *in[4] = {p->c, p->m, references(p, p->v)};
    return run(p, &p->setup.output, in, 3, answer);
}

/* u = f(u) is solved as an implicit step of length 1 from a guess, with the slope f(u) - guess. */
static int u_slope(void *self, const double *guess, const double *u, double *g) {
    closed_loop *p = self;
    if (respond(p, u, g)) return 1;
    for (int i = 0; i < p->setup.u_size; i++) g[i] -= guess[i];
    return 0;
}

static int solve_fixed_point(kp_newton *newton, double *x) {
    if (!kp_newton_step(newton, x, 1)) return 0;
    const int kind = newton->failure->kind;
    if (kind == KP_NO_SOLUTION || kind == KP_SINGULAR) newton->failure->kind = KP_ALGEBRAIC_LOOP;
    return 1;
}

/* Sets `direct` if m under the law's u differs from m under the start's. */
static int watch_feedthrough(closed_loop *p) {
    if (measure(p, p->u, p->other_m)) return 1;
    for (int i = 0; i < p->setup.measurements; i++)
        if (fabs(p->other_m[i] - p->m[i]) > 0) p->setup.direct = 1;
    return 0;
}

/* Sets m, c, u and `closed_inputs`. */
static int close_loop(closed_loop *p, double t, const double *x, const double *v,
                      const double *m_before) {
    p->t = t;
    p->x = x;
    p->v = v;
    p->m_before = m_before;
    if (!p->setup.direct) {
        if (respond(p, p->setup.start_u, p->u)) return 1; /* any valid u serves */
        if (p->setup.may_be_direct && watch_feedthrough(p)) return 1;
    }
    if (p->setup.direct) {
        if (solve_fixed_point(&p->for_u, p->u) || respond(p, p->u, p->other_u)) return 1;
    }
    fill(p, v, p->u, p->closed_inputs);
    return 0;
}

/* dm/du by central differences, a column after the other. */
static int find_gains(closed_loop *p) {
    const int rows = p->setup.measurements;
    kp_copy(p->other_u, p->u, p->setup.u_size);
    for (int j = 0; j < p->setup.u_size; j++) {
        const double h = DIFFERENCE * (1 + fabs(p->u[j]));
        double *column = p->gains + j * rows;
        p->other_u[j] = p->u[j] + h;
        if (measure(p, p->other_u, column)) return 1;
        p->other_u[j] = p->u[j] - h;
        if (measure(p, p->other_u, p->other_m)) return 1;
        p->other_u[j] = p->u[j];
        for (int i = 0; i < rows; i++) column[i] = (column[i] - p->other_m[i]) / (2 * h);
    }
    return 0;
}

/* dm/dt, from its part at a constant u and from du/dt. */
static void add_du(closed_loop *p, const double *du) {
    const int rows = p->setup.measurements;
    kp_copy(p->dm, p->open_dm, rows);
    for (int j = 0; j < p->setup.u_size; j++)
        for (int i = 0; i < rows; i++) p->dm[i] += p->gains[j * rows + i] * du[j];
}

static int du_slope(void *self, const double *guess, const double *du, double *g) {
    closed_loop *p = self;
    const double *dr = references(p, p->setup.slopes);
    const double *in[7] = {p->c, p->m, references(p, p->v), p->dc, p->dm, dr};
    add_du(p, du);
    if (law_rates(p, p->m, p->dc) || run(p, &p->setup.output_rate, in, 6, g)) return 1;
    for (int i = 0; i < p->setup.u_size; i++) g[i] -= guess[i];
    return 0;
}

/* Sets dm/dt at the point where the loop is closed, while the plant's state moves at dx. */
static int find_measured_rates(closed_loop *p, const double *dx) {
    kp_system *plant = p->plant;
    const double *dv = NULL;
    for (int i = 0; i < plant->inputs - p->setup.u_size; i++)
        if (p->setup.slopes[i] != 0) dv = p->trial_inputs;
    if (dv) fill(p, p->setup.slopes, NULL, p->trial_inputs);
    if (plant->output_rates(plant->self, p->t, p->x, p->closed_inputs, dx, dv, p->y)) return 1;
    if (!p->setup.direct) {
        pick_measured(p, p->dm);
        return 0;
    }
    pick_measured(p, p->open_dm);
    if (find_gains(p) || solve_fixed_point(&p->for_du, p->du)) return 1;
    add_du(p, p->du);
    return 0;
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    if (close_loop(p, t, x, v, NULL)) return 1;
    if (plant->derivatives(plant->self, t, x, p->closed_inputs, dx)) return 1;
    if (p->setup.uses_rates && find_measured_rates(p, dx)) return 1;
    return law_rates(p, p->m, dx + plant->states);
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    closed_loop *p = self;
    if (close_loop(p, t, x, v, NULL)) return 1;
    if (p->plant->observe(p->plant->self, t, x, p->closed_inputs, y)) return 1;
    kp_copy(y + p->plant->outputs, p->u, p->setup.u_size);
    double *const shown = y + p->plant->outputs + p->setup.u_size;
    for (int i = 0; i < p->setup.shown_count; i++) shown[i] = p->c[p->setup.shown[i]];
    return 0;
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    closed_loop *p = self;
    if (close_loop(p, t, x, v, NULL)) return 1;
    return p->plant->indicators(p->plant->self, t, x, p->closed_inputs, z);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    closed_loop *p = self;
    if (close_loop(p, t, x, v, NULL)) return 1;
    if (p->plant->complete_step(p->plant->self, t, x, p->closed_inputs, event)) return 1;
    if (!p->setup.accept.evaluate) return 0;
    const double *in[4] = {p->c, p->m, references(p, v)};
    if (run(p, &p->setup.accept, in, 3, p->other_u)) return 1;
    if (kp_not_finite(p->setup.u_size, p->other_u) < 0) return 0;
    kp_fail(p->plant->failure, KP_OTHER, 0, 0);
    p->plant->failure->detail = "the controller's output is not finite.";
    return 1;
}

static int has_settled(const closed_loop *p) {
    const double *before = p->old_inputs + p->setup.u_start;
    for (int i = 0; i < p->setup.u_size; i++) {
        const double allowed = p->setup.direct ? SETTLED * (1 + fabs(before[i])) : 0;
        if (fabs(p->u[i] - before[i]) > allowed) return 0;
    }
    return 1;
}

static int start_law(closed_loop *p, double t, double *x, const double *v) {
    const double *in[3] = {p->m, references(p, v)};
    p->t = t;
    p->x = x;
    p->v = v;
    p->started = 1;
    if (measure(p, p->setup.start_u, p->m)) return 1;
    return run(p, &p->setup.start, in, 2, x + p->plant->states);
}

/* The plant handles its event, the law answers, and so on until u stays as it is. */
static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    if (p->started && close_loop(p, t, x, before, NULL)) return 1;
    fill(p, before, p->u, p->old_inputs);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        fill(p, after, p->u, p->closed_inputs);
        if (plant->update(plant->self, t, x, p->old_inputs, p->closed_inputs, next_time)) return 1;
        kp_copy(p->setup.nominals, p->setup.plant_nominals, plant->states);
        kp_copy(p->old_inputs, p->closed_inputs, plant->inputs);
        if (!p->started && start_law(p, t, x, after)) return 1;
        kp_copy(p->last_m, p->m, p->setup.measurements);
        if (close_loop(p, t, x, after, p->last_m)) return 1;
        kp_copy(x + plant->states, p->c, p->setup.law_states);
        if (has_settled(p)) return 0;
    }
    return kp_fail(plant->failure, KP_EVENT_LOOP, 0, 0);
}

static int gain_count(const loop_setup *setup) {
    return setup->may_be_direct ? setup->measurements * setup->u_size : 0;
}

KP_EXPORT size_t kp_closed_loop_bytes(const kp_system *plant, const loop_setup *setup) {
    const int of_plant = 3 * plant->inputs + plant->outputs;
    const int of_law = 6 * setup->measurements + 3 * setup->law_states + 3 * setup->u_size;
    const size_t values = (size_t)(of_plant + of_law + gain_count(setup));
    return sizeof(closed_loop) + (values + 2 * kp_newton_values(setup->plan)) * sizeof(double);
}

/* `p` is zeroed memory of kp_closed_loop_bytes. */
KP_EXPORT void kp_closed_loop_open(closed_loop *p, kp_system *plant, const loop_setup *setup) {
    double *block = (double *)(p + 1);
    p->loop = (kp_system){
        .self = p,
        .states = plant->states + setup->law_states,
        .inputs = plant->inputs - setup->u_size + setup->references,
        .outputs = plant->outputs + setup->u_size + setup->shown_count,
        .indicator_count = plant->indicator_count,
        .derivatives = derivatives,
        .observe = observe,
        .indicators = indicators,
        .complete_step = complete_step,
        .update = update,
        .failure = plant->failure,
    };
    p->plant = plant;
    p->setup = *setup;
    p->y = kp_take(&block, plant->outputs);
    p->m = kp_take(&block, setup->measurements);
    p->other_m = kp_take(&block, setup->measurements);
    p->last_m = kp_take(&block, setup->measurements);
    p->mean_m = kp_take(&block, setup->measurements);
    p->dm = kp_take(&block, setup->measurements);
    p->open_dm = kp_take(&block, setup->measurements);
    p->gains = kp_take(&block, gain_count(setup));
    p->u = kp_take(&block, setup->u_size);
    p->du = kp_take(&block, setup->u_size);
    p->other_u = kp_take(&block, setup->u_size);
    p->c_after_impulse = kp_take(&block, setup->law_states);
    p->dc = kp_take(&block, setup->law_states);
    p->drift = kp_take(&block, setup->law_states);
    p->trial_inputs = kp_take(&block, plant->inputs);
    p->closed_inputs = kp_take(&block, plant->inputs);
    p->old_inputs = kp_take(&block, plant->inputs);
    kp_copy(p->u, setup->start_u, setup->u_size);
    kp_newton_open(&p->for_u, u_slope, p, plant->failure, setup->plan, setup->ones, 1, &block);
    kp_newton_open(&p->for_du, du_slope, p, plant->failure, setup->plan, setup->ones, 1, &block);
}
