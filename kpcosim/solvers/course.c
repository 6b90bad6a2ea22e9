#include "course.h"

#include <string.h>

/* Relative to the time. It covers an event clock that sums some thousand periods. */
#define SAME_TIME 1e-12

int kp_course_failed(kp_course *c) {
    c->plant.failure->time = c->now;
    return 1;
}

static int read_outputs(void *self, double *outputs) {
    kp_course *c = self;
    if (c->system->observe(c->system->self, c->now, c->x, c->v, outputs))
        return kp_course_failed(c);
    return 0;
}

int kp_course_open(kp_course *c, kp_system *system, double *x, double *v, double *slopes,
                   double **block) {
    c->plant.self = c;
    c->plant.read = read_outputs;
    c->plant.failure = system->failure;
    c->system = system;
    c->x = x;
    c->v = v;
    c->slopes = slopes;
    c->held = kp_take(block, system->inputs);
    c->z = kp_take(block, system->indicator_count);
    return kp_course_update(c, v);
}

static double round_off(const kp_course *c) {
    const double margin = SAME_TIME * (c->start + c->step);
    return margin < c->step / 4 ? margin : c->step / 4;
}

int kp_course_interrupted(const kp_course *c) {
    return c->next_time < c->start + c->step - round_off(c);
}

int kp_course_update(kp_course *c, const double *after) {
    kp_system *system = c->system;
    if (system->update(system->self, c->now, c->x, c->v, after, &c->next_time)) return 1;
    if (after != c->v) memcpy(c->v, after, (size_t)system->inputs * sizeof *after);
    if (!system->indicator_count) return 0;
    return system->indicators(system->self, c->now, c->x, c->v, c->z);
}

int kp_course_begin(kp_course *c, double time, double step, const double *inputs,
                    const double *slopes, int *changed) {
    const int count = c->system->inputs;
    int jumped = 0;
    c->start = time;
    c->step = step;
    *changed = 0;
    for (int i = 0; i < count; i++) {
        if (inputs[i] != c->v[i]) jumped = 1;
        c->held[i] = inputs[i];
    }
    if (slopes || c->ramping)
        for (int i = 0; i < count; i++) {
            const double slope = slopes ? slopes[i] : 0;
            if (slope != c->slopes[i]) *changed = 1;
            c->slopes[i] = slope;
        }
    c->ramping = slopes != NULL;

    const int due = c->next_time <= time + round_off(c);
    if (time > c->now) c->now = time;
    if (due && c->next_time > c->now) c->now = c->next_time;
    if (!jumped && !due) return 0;
    *changed = 1;
    return kp_course_update(c, inputs);
}

double kp_course_at(kp_course *c, double elapsed) {
    const double t = c->start + elapsed < c->next_time ? c->start + elapsed : c->next_time;
    if (c->ramping)
        for (int i = 0; i < c->system->inputs; i++) c->v[i] = c->held[i] + c->slopes[i] * elapsed;
    return t > c->now ? t : c->now;
}

int kp_course_indicators(kp_course *c, double elapsed, const double *x, double *z) {
    const double t = kp_course_at(c, elapsed);
    return c->system->indicators(c->system->self, t, x, c->v, z);
}

int kp_course_derivatives(void *course, double t, const double *x, double *dx) {
    kp_course *c = course;
    kp_system *system = c->system;
    if (system->derivatives(system->self, kp_course_at(c, t - c->start), x, c->v, dx)) return 1;
    /* Checked here so that no later stage hands a NaN to foreign code. */
    const int wrong = kp_not_finite(system->states, dx);
    if (wrong < 0) return 0;
    return kp_fail(system->failure, KP_NOT_FINITE, wrong, dx[wrong]);
}

int kp_course_crossed(const kp_course *c, const double *z) {
    for (int i = 0; i < c->system->indicator_count; i++)
        if (kp_crossed(c->z[i], z[i])) return i;
    return -1;
}
