/* Implicit one-step maps as plants. midpoint.py opens them. */
#include <string.h>

#include "newton.h"
#include "pulses.h"

/* A discrete model's own map. */

typedef struct {
    kp_plant plant; /* first, so that this struct's address is the plant's */
    kp_newton newton;
    kp_failure failure;
    kp_kernel slope;
    kp_kernel observe;
    double *x;
    double *v;
    int inputs;
} map;

static int map_slope(void *self, const double *x0, const double *x1, double *g) {
    const map *p = self;
    const double *in[] = {x0, x1, p->v, p->slope.coefficients};
    p->slope.evaluate(in, &g, p->slope.work);
    return 0;
}

static int map_read(void *self, double *outputs) {
    const map *p = self;
    const double *in[] = {p->x, p->observe.coefficients};
    p->observe.evaluate(in, &outputs, p->observe.work);
    return 0;
}

static int map_advance(void *self, double time, double step, const double *inputs,
                       const double *slopes) {
    map *p = self;
    for (int i = 0; i < p->inputs; i++)
        p->v[i] = slopes ? inputs[i] + slopes[i] * (step / 2) : inputs[i];
    if (!kp_newton_step(&p->newton, p->x, step)) return 0;
    p->failure.time = time;
    return 1;
}

KP_EXPORT size_t kp_map_bytes(const int *plan) {
    return sizeof(map) + kp_newton_values(plan) * sizeof(double);
}

KP_EXPORT void kp_map_open(void *memory, const kp_kernel *kernels, int inputs, double *x, double *v,
                           const int *plan, const double *nominals, double period) {
    map *p = memory;
    double *block = (double *)(p + 1);
    p->plant = (kp_plant){p, map_read, map_advance, &p->failure};
    p->slope = kernels[0];
    p->observe = kernels[1];
    p->x = x;
    p->v = v;
    p->inputs = inputs;
    kp_newton_open(&p->newton, map_slope, p, &p->failure, plan, nominals, period, &block);
    p->newton.continues = 1;
}

/* The midpoint rule on a system. */

typedef struct {
    kp_course course;
    kp_newton newton;
    kp_scan scan;
    double *x0;
    double *middle;
    double *z;
} rule;

static int rule_slope(void *self, const double *x0, const double *x1, double *g) {
    rule *p = self;
    for (int i = 0; i < p->newton.sparse.n; i++) p->middle[i] = (x0[i] + x1[i]) / 2;
    return kp_course_derivatives(&p->course, p->course.start + p->course.step / 2, p->middle, g);
}

static int refuse_event(kp_course *c) {
    c->now = c->start;
    kp_fail(c->plant.failure, KP_EVENT_IN_STEP, 0, 0);
    return kp_course_failed(c);
}

static int rule_advance(void *self, double time, double step, const double *inputs,
                        const double *slopes) {
    rule *p = self;
    kp_course *c = &p->course;
    kp_system *system = c->system;
    int changed;
    int step_event = 0;
    if (kp_course_begin(c, time, step, inputs, slopes, &changed)) return kp_course_failed(c);
    if (kp_course_interrupted(c)) return refuse_event(c);
    memcpy(p->x0, c->x, (size_t)system->states * sizeof *c->x);
    if (kp_newton_step(&p->newton, c->x, step)) return kp_course_failed(c);
    if (system->indicator_count) {
        const kp_path path = {.from = 0, .to = step, .x0 = p->x0, .x1 = c->x, .z1 = p->z};
        double found;
        if (kp_course_indicators(c, step, c->x, p->z) || kp_scan_path(&p->scan, c, &path, &found))
            return kp_course_failed(c);
        if (found < step || kp_course_crossed(c, p->z) >= 0) return refuse_event(c);
        memcpy(c->z, p->z, (size_t)system->indicator_count * sizeof *c->z);
    }
    c->now = kp_course_at(c, step);
    if (system->complete_step(system->self, c->now, c->x, c->v, &step_event))
        return kp_course_failed(c);
    return step_event ? refuse_event(c) : 0;
}

KP_EXPORT size_t kp_midpoint_bytes(const kp_system *system, const int *plan) {
    const int values =
        system->inputs + 2 * system->states + 2 * system->indicator_count + kp_scan_values(system);
    return sizeof(rule) + ((size_t)values + kp_newton_values(plan)) * sizeof(double);
}

/* `memory` is zeroed, and starts with the plant afterwards. */
KP_EXPORT int kp_midpoint_open(void *memory, kp_system *system, double *x, double *v,
                               double *slopes, const int *plan, const double *nominals,
                               double period) {
    rule *p = memory;
    double *block = (double *)(p + 1);
    if (kp_course_open(&p->course, system, x, v, slopes, &block)) return 1;
    p->course.plant.advance = rule_advance;
    kp_scan_open(&p->scan, system, &block);
    p->x0 = kp_take(&block, system->states);
    p->middle = kp_take(&block, system->states);
    p->z = kp_take(&block, system->indicator_count);
    kp_newton_open(&p->newton, rule_slope, p, system->failure, plan, nominals, period, &block);
    return 0;
}
