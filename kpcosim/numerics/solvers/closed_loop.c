/* A system under a continuous control law, as one system. closed_loop.py is the same in Python. */
#include <string.h>

#include "kp_native.h"

#define MAX_ROUNDS 20

typedef struct {
    int c, m, r, u_start, u, uses_rates;
} loop_sizes;

typedef struct {
    kp_system loop; /* first, so that this struct's address is the loop's */
    kp_system *plant;
    kp_kernel start, output, rates, project;
    loop_sizes size;
    const int *measured;
    const double *start_u, *slopes;
    int started;
    double *y, *m, *dm, *mean, *u, *impulse, *drift;
    double *open, *closed, *old; /* the plant's inputs */
} closed_loop;

/* `in` has room for the coefficients after its `count` arguments. */
static void run(const kp_kernel *kernel, const double **in, int count, double *out) {
    in[count] = kernel->coefficients;
    kernel->evaluate(in, &out, kernel->work);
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

/* m does not depend on u, so any valid u serves. */
static int measure(closed_loop *p, double t, const double *x, const double *v) {
    fill(p, v, p->start_u, p->open);
    if (p->plant->observe(p->plant->self, t, x, p->open, p->y)) return 1;
    pick(p, p->m);
    return 0;
}

static void control(closed_loop *p, const double *x, const double *v) {
    const double *in[4] = {x + p->plant->states, p->m, references(p, v)};
    run(&p->output, in, 3, p->u);
}

/* Sets m, u and `closed`. */
static int close_loop(closed_loop *p, double t, const double *x, const double *v) {
    if (measure(p, t, x, v)) return 1;
    control(p, x, v);
    fill(p, v, p->u, p->closed);
    return 0;
}

static void law_rates(closed_loop *p, const double *x, const double *m, const double *v,
                      double *dc) {
    const double *in[5] = {x + p->plant->states, m, p->dm, references(p, v)};
    run(&p->rates, in, 4, dc);
}

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    if (close_loop(p, t, x, v) || plant->derivatives(plant->self, t, x, p->closed, dx)) return 1;
    if (p->size.uses_rates) {
        int ramping = 0;
        for (int i = 0; i < plant->inputs - p->size.u; i++) ramping |= p->slopes[i] != 0;
        if (ramping) fill(p, p->slopes, NULL, p->open);
        if (plant->output_rates(plant->self, t, x, p->closed, dx, ramping ? p->open : NULL, p->y))
            return 1;
        pick(p, p->dm);
    }
    law_rates(p, x, p->m, v, dx + plant->states);
    return 0;
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    closed_loop *p = self;
    if (close_loop(p, t, x, v) || p->plant->observe(p->plant->self, t, x, p->closed, y)) return 1;
    memcpy(y + p->plant->outputs, p->u, (size_t)p->size.u * sizeof *y);
    return 0;
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    closed_loop *p = self;
    return close_loop(p, t, x, v) || p->plant->indicators(p->plant->self, t, x, p->closed, z);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    closed_loop *p = self;
    return close_loop(p, t, x, v) || p->plant->complete_step(p->plant->self, t, x, p->closed, event);
}

/* m has jumped from the value in `mean`, so dm/dt holds an impulse. */
static void take_impulse(closed_loop *p, double *x, const double *v) {
    double *c = x + p->plant->states;
    const double *in[2] = {p->impulse};
    int jumped = 0;
    for (int i = 0; i < p->size.m; i++) {
        p->dm[i] = p->m[i] - p->mean[i];
        p->mean[i] = (p->m[i] + p->mean[i]) / 2;
        jumped |= p->dm[i] != 0;
    }
    if (!jumped) return;
    law_rates(p, x, p->mean, v, p->impulse);
    memset(p->dm, 0, (size_t)p->size.m * sizeof *p->dm);
    law_rates(p, x, p->mean, v, p->drift);
    for (int i = 0; i < p->size.c; i++) p->impulse[i] = c[i] + (p->impulse[i] - p->drift[i]);
    run(&p->project, in, 1, c);
}

static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    closed_loop *p = self;
    kp_system *plant = p->plant;
    const size_t u_bytes = (size_t)p->size.u * sizeof *p->u;
    if (!p->started) memcpy(p->u, p->start_u, u_bytes);
    else if (close_loop(p, t, x, before)) return 1;
    fill(p, before, p->u, p->old);
    for (int round = 0; round < MAX_ROUNDS; round++) {
        fill(p, after, p->u, p->closed);
        memcpy(p->mean, p->m, (size_t)p->size.m * sizeof *p->m);
        if (plant->update(plant->self, t, x, p->old, p->closed, next_time) ||
            measure(p, t, x, after)) return 1;
        if (!p->started) {
            const double *in[3] = {p->m, references(p, after)};
            run(&p->start, in, 2, x + plant->states);
            p->started = 1;
        } else if (p->size.uses_rates) {
            take_impulse(p, x, after);
        }
        control(p, x, after);
        if (!memcmp(p->u, p->closed + p->size.u_start, u_bytes)) return 0;
        memcpy(p->old, p->closed, (size_t)plant->inputs * sizeof *p->old);
    }
    return kp_fail(plant->failure, KP_EVENT_LOOP, 0, 0);
}

KP_EXPORT size_t kp_closed_loop_bytes(const kp_system *plant, const loop_sizes *size) {
    const int values = 3 * plant->inputs + plant->outputs + 3 * size->m + 2 * size->c + size->u;
    return sizeof(closed_loop) + (size_t)values * sizeof(double);
}

/* `memory` is zeroed, and starts with the loop's kp_system afterwards. */
KP_EXPORT void kp_closed_loop_open(void *memory, kp_system *plant, const kp_kernel *law,
                                   const loop_sizes *size, const int *measured,
                                   const double *start_u, const double *slopes) {
    closed_loop *p = memory;
    double *block = (double *)(p + 1);
    p->loop = (kp_system){p, plant->states + size->c, plant->inputs - size->u + size->r,
                          plant->outputs + size->u, plant->indicator_count, derivatives, observe,
                          NULL, indicators, complete_step, update, plant->failure};
    p->plant = plant;
    p->start = law[0], p->output = law[1], p->rates = law[2], p->project = law[3];
    p->size = *size;
    p->measured = measured;
    p->start_u = start_u;
    p->slopes = slopes;
    p->y = kp_take(&block, plant->outputs);
    p->m = kp_take(&block, size->m);
    p->dm = kp_take(&block, size->m);
    p->mean = kp_take(&block, size->m);
    p->u = kp_take(&block, size->u);
    p->impulse = kp_take(&block, size->c);
    p->drift = kp_take(&block, size->c);
    p->open = kp_take(&block, plant->inputs);
    p->closed = kp_take(&block, plant->inputs);
    p->old = kp_take(&block, plant->inputs);
}
