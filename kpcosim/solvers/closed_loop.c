/* A system under a continuous control law, as one system. closed_loop.py is the same in Python. */
#include <math.h>
#include <string.h>

#include "newton.h"

#define MAX_ROUNDS 20
#define SETTLED 1e-8
#define DIFFERENCE 6e-6

typedef struct {
    int c, m, r, u_start, u, uses_rates, may_be_direct, direct;
} loop_sizes;

typedef struct {
    kp_system loop; /* first, so that this struct's address is the loop's */
    kp_system *plant;
    kp_kernel start, output, rates, project, output_rate;
    loop_sizes size;
    const int *measured;
    const double *start_u, *slopes;
    kp_newton for_u, for_du;
    int started;
    /* The point at which the loop is being closed. `m_before` is NULL outside an event. */
    double t;
    const double *x, *v, *m_before, *c;
    double *y, *m, *other_m, *last_m, *mean, *dm, *open_dm, *gains;
    double *u, *du, *answer, *kicked, *dc, *drift;
    double *open, *closed, *old; /* the plant's inputs */
} closed_loop;

/* `in` has room for the coefficients after its `count` arguments. */
static void run(const kp_kernel *kernel, const double **in, int count, double *out) {
    in[count] = kernel->coefficients;
    kernel->evaluate(in, &out, kernel->work);
}

static void copy(double *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static const double *references(const closed_loop *p, const double *v) {
    return v + p->plant->inputs - p->size.u;
}

/* The plant's inputs, from the loop's and u, which is zero if NULL. */
static void fill(const closed_loop *p, const double *v, const double *u, double *inputs) {
    const int first = p->size.u_start, count = p->size.u;
    for (int i = 0; i < first; i++) inputs[i] = v[i];
    for (int i = 0; i < count; i++) inputs[first + i] = u ? u[i] : 0;
    for (int i = first + count; i < p->plant->inputs; i++) inputs[i] = v[i - count];
}

static void pick(const closed_loop *p, double *m) {
    for (int i = 0; i < p->size.m; i++) m[i] = p->y[p->measured[i]];
}

static int measure(closed_loop *p, const double *u, double *m) {
    fill(p, p->v, u, p->open);
    if (p->plant->observe(p->plant->self, p->t, p->x, p->open, p->y)) return 1;
    pick(p, m);
    return 0;
}

static void law_rates(closed_loop *p, const double *m, double *dc) {
    const double *in[5] = {p->x + p->plant->states, m, p->dm, references(p, p->v)};
    run(&p->rates, in, 4, dc);
}

/* Sets c to the law's state after the impulse in dm/dt, if m has jumped. */
static void take_impulse(closed_loop *p) {
    const double *in[2] = {p->dc};
    int jumped = 0;
    p->c = p->x + p->plant->states;
    for (int i = 0; p->m_before && p->size.uses_rates && i < p->size.m; i++) {
        p->dm[i] = p->m[i] - p->m_before[i];
        p->mean[i] = (p->m[i] + p->m_before[i]) / 2;
        jumped |= p->dm[i] != 0;
    }
    if (!jumped) return;
    law_rates(p, p->mean, p->dc);
    memset(p->dm, 0, (size_t)p->size.m * sizeof *p->dm);
    law_rates(p, p->mean, p->drift);
    for (int i = 0; i < p->size.c; i++) p->dc[i] = p->c[i] + (p->dc[i] - p->drift[i]);
    run(&p->project, in, 1, p->kicked);
    p->c = p->kicked;
}

/* What the law answers while the plant has the input u. Sets m and c. */
static int respond(closed_loop *p, const double *u, double *answer) {
    if (measure(p, u, p->m)) return 1;
    take_impulse(p);
    const double *in[4] = {p->c, p->m, references(p, p->v)};
    run(&p->output, in, 3, answer);
    return 0;
}

static int u_slope(void *self, const double *guess, const double *u, double *g) {
    closed_loop *p = self;
    if (respond(p, u, g)) return 1;
    for (int i = 0; i < p->size.u; i++) g[i] -= guess[i];
    return 0;
}

static int fixed_point(kp_newton *newton, double *x) {
    if (!kp_newton_step(newton, x, 1)) return 0;
    const int kind = newton->failure->kind;
    if (kind == KP_NO_SOLUTION || kind == KP_SINGULAR) newton->failure->kind = KP_ALGEBRAIC_LOOP;
    return 1;
}

/* Sets m, c, u and `closed`. */
static int close_loop(closed_loop *p, double t, const double *x, const double *v,
                      const double *m_before) {
    p->t = t, p->x = x, p->v = v, p->m_before = m_before;
    if (!p->size.direct) {
        if (respond(p, p->start_u, p->u)) return 1;
        if (p->size.may_be_direct && measure(p, p->u, p->other_m)) return 1;
        for (int i = 0; p->size.may_be_direct && i < p->size.m; i++)
            p->size.direct |= fabs(p->other_m[i] - p->m[i]) > 0;
    }
    if (p->size.direct && (fixed_point(&p->for_u, p->u) || respond(p, p->u, p->answer))) return 1;
    fill(p, v, p->u, p->closed);
    return 0;
}

/* dm/du, a column after the other. */
static int find_gains(closed_loop *p) {
    copy(p->answer, p->u, p->size.u);
    for (int j = 0; j < p->size.u; j++) {
        const double h = DIFFERENCE * (1 + fabs(p->u[j]));
        double *column = p->gains + j * p->size.m;
        p->answer[j] = p->u[j] + h;
        if (measure(p, p->answer, column)) return 1;
        p->answer[j] = p->u[j] - h;
        if (measure(p, p->answer, p->other_m)) return 1;
        p->answer[j] = p->u[j];
        for (int i = 0; i < p->size.m; i++) column[i] = (column[i] - p->other_m[i]) / (2 * h);
    }
    return 0;
}

static void add_du(closed_loop *p, const double *du) {
    copy(p->dm, p->open_dm, p->size.m);
    for (int j = 0; j < p->size.u; j++)
        for (int i = 0; i < p->size.m; i++) p->dm[i] += p->gains[j * p->size.m + i] * du[j];
}

static int du_slope(void *self, const double *guess, const double *du, double *g) {
    closed_loop *p = self;
    const double *in[7] = {p->c, p->m, references(p, p->v), p->dc, p->dm, references(p, p->slopes)};
    add_du(p, du);
    law_rates(p, p->m, p->dc);
    run(&p->output_rate, in, 6, g);
    for (int i = 0; i < p->size.u; i++) g[i] -= guess[i];
    return 0;
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    if (close_loop(p, t, x, v, NULL) || plant->derivatives(plant->self, t, x, p->closed, dx))
        return 1;
    if (p->size.uses_rates) {
        int ramping = 0;
        for (int i = 0; i < plant->inputs - p->size.u; i++) ramping |= p->slopes[i] != 0;
        if (ramping) fill(p, p->slopes, NULL, p->open);
        if (plant->output_rates(plant->self, t, x, p->closed, dx, ramping ? p->open : NULL, p->y))
            return 1;
        pick(p, p->size.direct ? p->open_dm : p->dm);
        if (p->size.direct) {
            if (find_gains(p) || fixed_point(&p->for_du, p->du)) return 1;
            add_du(p, p->du);
        }
    }
    law_rates(p, p->m, dx + plant->states);
    return 0;
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    closed_loop *p = self;
    if (close_loop(p, t, x, v, NULL) || p->plant->observe(p->plant->self, t, x, p->closed, y))
        return 1;
    copy(y + p->plant->outputs, p->u, p->size.u);
    return 0;
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    closed_loop *p = self;
    return close_loop(p, t, x, v, NULL) || p->plant->indicators(p->plant->self, t, x, p->closed, z);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    closed_loop *p = self;
    return close_loop(p, t, x, v, NULL) ||
           p->plant->complete_step(p->plant->self, t, x, p->closed, event);
}

static int has_settled(const closed_loop *p) {
    const double *before = p->old + p->size.u_start;
    for (int i = 0; i < p->size.u; i++)
        if (fabs(p->u[i] - before[i]) > (p->size.direct ? SETTLED * (1 + fabs(before[i])) : 0))
            return 0;
    return 1;
}

static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    if (p->started && close_loop(p, t, x, before, NULL)) return 1;
    fill(p, before, p->u, p->old);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        fill(p, after, p->u, p->closed);
        if (plant->update(plant->self, t, x, p->old, p->closed, next_time)) return 1;
        copy(p->old, p->closed, plant->inputs);
        if (!p->started) {
            const double *in[3] = {p->m, references(p, after)};
            p->t = t, p->x = x, p->v = after, p->started = 1;
            if (measure(p, p->start_u, p->m)) return 1;
            run(&p->start, in, 2, x + plant->states);
        }
        copy(p->last_m, p->m, p->size.m);
        if (close_loop(p, t, x, after, p->last_m)) return 1;
        copy(x + plant->states, p->c, p->size.c);
        if (has_settled(p)) return 0;
    }
    return kp_fail(plant->failure, KP_EVENT_LOOP, 0, 0);
}

KP_EXPORT size_t kp_closed_loop_bytes(const kp_system *plant, const loop_sizes *size,
                                      const int *plan) {
    const int gains = size->may_be_direct ? size->m * size->u : 0;
    const int values =
        3 * plant->inputs + plant->outputs + 6 * size->m + gains + 3 * size->c + 3 * size->u;
    return sizeof(closed_loop) + ((size_t)values + 2 * kp_newton_values(plan)) * sizeof(double);
}

/* `memory` is zeroed, and starts with the loop's kp_system afterwards. */
KP_EXPORT void kp_closed_loop_open(void *memory, kp_system *plant, const kp_kernel *law,
                                   const loop_sizes *size, const int *plan, const int *measured,
                                   const double *start_u, const double *ones,
                                   const double *slopes) {
    closed_loop *p = memory;
    double *block = (double *)(p + 1);
    double **const of_m[] = {&p->m, &p->other_m, &p->last_m, &p->mean, &p->dm, &p->open_dm};
    double **const of_u[] = {&p->u, &p->du, &p->answer};
    double **const of_c[] = {&p->kicked, &p->dc, &p->drift};
    double **const of_inputs[] = {&p->open, &p->closed, &p->old};
    p->loop = (kp_system){p, plant->states + size->c, plant->inputs - size->u + size->r,
                          plant->outputs + size->u, plant->indicator_count, derivatives, observe,
                          NULL, indicators, complete_step, update, plant->failure};
    p->plant = plant;
    p->start = law[0], p->output = law[1], p->rates = law[2], p->project = law[3];
    p->output_rate = law[4];
    p->size = *size;
    p->measured = measured;
    p->start_u = start_u;
    p->slopes = slopes;
    p->y = kp_take(&block, plant->outputs);
    p->gains = kp_take(&block, size->may_be_direct ? size->m * size->u : 0);
    for (int i = 0; i < 6; i++) *of_m[i] = kp_take(&block, size->m);
    for (int i = 0; i < 3; i++) {
        *of_u[i] = kp_take(&block, size->u);
        *of_c[i] = kp_take(&block, size->c);
        *of_inputs[i] = kp_take(&block, plant->inputs);
    }
    copy(p->u, start_u, size->u);
    kp_newton_open(&p->for_u, u_slope, p, plant->failure, plan, ones, 1, &block);
    kp_newton_open(&p->for_du, du_slope, p, plant->failure, plan, ones, 1, &block);
}
