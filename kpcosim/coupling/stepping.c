/* Parts with co-simulation beside one system of the others, as a plant. stepping.py opens it.
 *
 * Each coupling step is symmetric, and so of second order:
 *   1. The system goes half the step. The stepped parts' outputs go on with their last slopes.
 *   2. The stepped parts go the whole step, under their inputs of that midpoint.
 *   3. The system goes the other half, towards the outputs that those parts have reached.
 * No part is ever taken back, since few FMUs allow it.
 */
#include <math.h>
#include <stddef.h>

#include "kp_native.h"

/* Of an input's size. A smaller residual of a loop may be an FMU's noise. */
#define NOISE 1e-6
/* A jump of an input doubles the largest residual two or three times, and a divergence for ever. */
#define MOST_DOUBLINGS 6

typedef struct {
    kp_plant *plant;
    int first_source;
    int first_sink;
} stepped_part;

/* The stepped parts' inputs, where algebraic loops pass through them. See loops.py. */
typedef struct {
    const int *sinks;
    const double *matrix; /* (I - J)^-1, row by row */
    const double *sizes;
    double *held; /* in the last step */
    double *slopes;
    double *expected; /* `held`, continued as the outputs are that it has caused */
    double *residuals;
    double record; /* the largest residual since the last that was smooth */
    int count;
    int doublings; /* of that record */
} loop_inputs;

typedef struct {
    kp_plant plant;
    kp_failure failure;
    loop_inputs loops;
    kp_plant *system; /* from the plant's inputs and the parts' outputs to the sinks */
    stepped_part *parts;
    const int *is_smooth; /* for each source: whether it may be continued by its slope */
    double *running;
    double *reached; /* the sources at the end of the last step */
    double *fresh;
    double *values;
    double *slopes;
    double *sinks;
    int part_count;
    int input_count;
    int output_count;
    int source_count;
    int substeps;
    int failed_part;   /* or -1 for the system */
    int failed_source; /* one that is not finite, or -1 */
    int loops_diverge;
} stepper;

static int failed(stepper *s, int part) {
    *s->running = 0;
    s->failure = *(part < 0 ? s->system : s->parts[part].plant)->failure;
    s->failed_part = part;
    return 1;
}

static int coupling_failed(stepper *s, double time) {
    kp_fail(&s->failure, KP_OTHER, 0, 0);
    s->failure.time = time;
    return 1;
}

static int read_outputs(void *self, double *outputs) {
    stepper *s = self;
    if (s->system->read(s->system->self, s->sinks)) return failed(s, -1);
    for (int i = 0; i < s->output_count; i++) outputs[i] = s->sinks[i];
    return 0;
}

static int step_parts(stepper *s, double time, double step) {
    for (int k = 0; k < s->part_count; k++) {
        const stepped_part *p = s->parts + k;
        const kp_plant *plant = p->plant;
        *s->running = k + 1;
        if (plant->advance(plant->self, time, step, s->sinks + p->first_sink, NULL) ||
            plant->read(plant->self, s->fresh + p->first_source))
            return failed(s, k);
    }
    *s->running = 0;
    for (int i = s->input_count; i < s->source_count; i++) {
        if (isfinite(s->fresh[i])) continue;
        s->failed_source = i;
        return coupling_failed(s, time + step);
    }
    return 0;
}

/* A plant that diverges leaves a residual that is smooth from one step to the next. That of a loop
 * swings, and grows. `change` is the residual's own, and both are shares of the inputs' sizes. */
static int diverges(loop_inputs *loops, double residual, double change) {
    if (residual < NOISE || change < residual / 2) {
        loops->record = 0;
        loops->doublings = 0;
    } else if (residual > 2 * loops->record) {
        loops->record = residual;
        loops->doublings++;
    }
    return loops->doublings > MOST_DOUBLINGS;
}

/* One step of Newton's method on the `sinks` of a midpoint. Nonzero if that diverges. */
static int correct_loops(loop_inputs *loops, double *sinks, double step) {
    const int n = loops->count;
    double largest = 0;
    double largest_change = 0;
    for (int i = 0; i < n; i++) {
        loops->expected[i] = loops->held[i] + loops->slopes[i] * step / 2;
        const double residual = sinks[loops->sinks[i]] - loops->expected[i];
        const double change = residual - loops->residuals[i];
        largest = fmax(largest, fabs(residual) / loops->sizes[i]);
        largest_change = fmax(largest_change, fabs(change) / loops->sizes[i]);
        loops->residuals[i] = residual;
    }
    for (int i = 0; i < n; i++) {
        double value = loops->expected[i];
        for (int j = 0; j < n; j++) value += loops->matrix[i * n + j] * loops->residuals[j];
        loops->slopes[i] = (value - loops->held[i]) / step;
        loops->held[i] = value;
        sinks[loops->sinks[i]] = value;
    }
    return diverges(loops, largest, largest_change);
}

/* Half a step of the system, which begins `elapsed` after the plant's inputs were given. */
static int step_system(stepper *s, double time, double elapsed, double half, const double *inputs) {
    for (int i = 0; i < s->input_count; i++) s->values[i] = inputs[i] + s->slopes[i] * elapsed;
    if (s->system->advance(s->system->self, time + elapsed, half, s->values, s->slopes))
        return failed(s, -1);
    return 0;
}

static int advance(void *self, double time, double step, const double *inputs,
                   const double *slopes) {
    stepper *s = self;
    const double h = step / s->substeps;
    for (int i = 0; i < s->input_count; i++) s->slopes[i] = slopes ? slopes[i] : 0;
    for (int k = 0; k < s->substeps; k++) {
        for (int i = s->input_count; i < s->source_count; i++) s->values[i] = s->reached[i];
        if (step_system(s, time, k * h, h / 2, inputs)) return 1;
        if (s->system->read(s->system->self, s->sinks)) return failed(s, -1);
        s->loops_diverge = correct_loops(&s->loops, s->sinks, h);
        if (s->loops_diverge) return coupling_failed(s, time + k * h);
        if (step_parts(s, time + k * h, h)) return 1;
        for (int i = s->input_count; i < s->source_count; i++) {
            s->slopes[i] = s->is_smooth[i] ? (s->fresh[i] - s->reached[i]) / h : 0;
            s->values[i] = s->fresh[i] - s->slopes[i] * h / 2;
            s->reached[i] = s->fresh[i];
        }
        if (step_system(s, time, (k + 0.5) * h, h / 2, inputs)) return 1;
    }
    return 0;
}

KP_EXPORT void kp_stepping_open(stepper *s) {
    s->plant.self = s;
    s->plant.failure = &s->failure;
    s->plant.read = read_outputs;
    s->plant.advance = advance;
    s->failed_source = -1;
}
