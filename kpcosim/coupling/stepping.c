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

typedef struct {
    kp_plant *plant;
    int first_source;
    int first_sink;
} stepped_part;

typedef struct {
    kp_plant plant;
    kp_failure failure;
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
} stepper;

static int failed(stepper *s, int part) {
    *s->running = 0;
    s->failure = *(part < 0 ? s->system : s->parts[part].plant)->failure;
    s->failed_part = part;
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
        kp_fail(&s->failure, KP_OTHER, 0, 0);
        s->failure.time = time + step;
        return 1;
    }
    return 0;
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
