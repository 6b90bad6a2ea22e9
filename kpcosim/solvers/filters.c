/* First-order filters on a plant's outputs, df/dt = rate (y - f). filters.py mirrors the structs. */
#include <math.h>
#include <stddef.h>

#include "kp_native.h"
#include "ode.h"

typedef struct {
    const int *places; /* of each filter's input, among the outputs */
    const double *rates;
    double *values; /* where the tasks find what the filters put out */
    double *y;      /* room for the outputs */
    int count;
} bank;

/* Reads each filter's input from `y` into `to`. */
static void take_inputs(const bank *filters, double *to) {
    for (int i = 0; i < filters->count; i++) to[i] = filters->y[filters->places[i]];
}

/* A system whose state is the plant's and then the filters'. */

typedef struct {
    kp_system system;
    kp_system *plant;
    bank filters;
    const double *plant_nominals;
    double *nominals;
    int started;
} filtered_system;

static int derivatives(void *self, double t, const double *x, const double *v, double *dx) {
    const filtered_system *p = self;
    const kp_system *plant = p->plant;
    const bank *filters = &p->filters;
    const double *f = x + plant->states;
    double *df = dx + plant->states;
    if (plant->observe(plant->self, t, x, v, filters->y)) return 1;
    for (int i = 0; i < filters->count; i++) {
        df[i] = filters->rates[i] * (filters->y[filters->places[i]] - f[i]);
    }
    return plant->derivatives(plant->self, t, x, v, dx);
}

static int observe(void *self, double t, const double *x, const double *v, double *y) {
    const filtered_system *p = self;
    kp_copy(p->filters.values, x + p->plant->states, p->filters.count);
    return p->plant->observe(p->plant->self, t, x, v, y);
}

static int indicators(void *self, double t, const double *x, const double *v, double *z) {
    const kp_system *plant = ((filtered_system *)self)->plant;
    return plant->indicators(plant->self, t, x, v, z);
}

static int complete_step(void *self, double t, const double *x, const double *v, int *event) {
    const kp_system *plant = ((filtered_system *)self)->plant;
    return plant->complete_step(plant->self, t, x, v, event);
}

/* The filters start at rest, from the outputs after the plant's event at time 0. */
static int update(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time) {
    filtered_system *p = self;
    const kp_system *plant = p->plant;
    if (plant->update(plant->self, t, x, before, after, next_time)) return 1;
    kp_copy(p->nominals, p->plant_nominals, plant->states);
    if (p->started) return 0;
    p->started = 1;
    if (plant->observe(plant->self, t, x, after, p->filters.y)) return 1;
    take_inputs(&p->filters, x + plant->states);
    return 0;
}

KP_EXPORT void kp_filtered_system_open(filtered_system *p) {
    p->system = *p->plant;
    p->system.self = p;
    p->system.states += p->filters.count;
    p->system.derivatives = derivatives;
    p->system.observe = observe;
    p->system.output_rates = NULL;
    p->system.indicators = indicators;
    p->system.complete_step = complete_step;
    p->system.update = update;
}

/* A plant that can only be stepped. Each step is taken in equal parts, and the filters are solved
 * exactly for outputs that run on a straight line over each part. */

/* A line is off a parabola by at most this share of the second difference. */
#define OFF_THE_LINE 0.125

typedef struct {
    kp_plant plant;
    kp_plant *stepped;
    bank filters;
    double *inputs; /* room for the plant's */

    /* Of each filter's input: */
    double *last; /* its value at the end of the last part */
    double *rise; /* over the last part */
    double *lowest;
    double *highest;

    /* Estimates for each filter's output: */
    double *error;
    double *worst_error;

    int input_count;
    int output_count;
    int parts;
} filtered_plant;

/* Takes the filters over part number `part` of a step, which was `h` seconds long. */
static void follow(filtered_plant *p, int part, double h) {
    const bank *filters = &p->filters;
    for (int i = 0; i < filters->count; i++) {
        const double y = filters->y[filters->places[i]];
        const double rise = y - p->last[i];
        const double bend = rise - p->rise[i];
        const double length = filters->rates[i] * h; /* in time constants */
        const double forgotten = -expm1(-length);
        const double kept = 1 - forgotten;
        const double lag = length > 0 ? forgotten / length : 1;
        /* An output may have jumped with the inputs, after it was read. So the first part is put on
         * the line of the second. */
        if (part == 1) filters->values[i] -= (lag - kept) * bend;
        filters->values[i] = y + kept * (filters->values[i] - p->last[i]) - lag * rise;

        p->error[i] *= kept;
        if (part > 1) p->error[i] += forgotten * OFF_THE_LINE * fabs(bend);
        p->worst_error[i] = fmax(p->worst_error[i], p->error[i]);
        p->lowest[i] = fmin(p->lowest[i], y);
        p->highest[i] = fmax(p->highest[i], y);
        p->last[i] = y;
        p->rise[i] = rise;
    }
}

static int advance(void *self, double time, double step, const double *inputs,
                   const double *slopes) {
    filtered_plant *p = self;
    const kp_plant *stepped = p->stepped;
    const double h = step / p->parts;
    for (int part = 0; part < p->parts; part++) {
        const double elapsed = part * h;
        for (int i = 0; i < p->input_count; i++) {
            p->inputs[i] = slopes ? inputs[i] + slopes[i] * elapsed : inputs[i];
        }
        if (stepped->advance(stepped->self, time + elapsed, h, p->inputs, slopes)) return 1;
        if (stepped->read(stepped->self, p->filters.y)) return 1;
        follow(p, part, h);
    }
    return 0;
}

static int read_outputs(void *self, double *outputs) {
    const filtered_plant *p = self;
    kp_copy(outputs, p->filters.y, p->output_count);
    return 0;
}

KP_EXPORT int kp_filtered_plant_open(filtered_plant *p) {
    p->plant = (kp_plant){p, read_outputs, advance, p->stepped->failure};
    if (p->stepped->read(p->stepped->self, p->filters.y)) return 1;
    take_inputs(&p->filters, p->filters.values);
    take_inputs(&p->filters, p->last);
    take_inputs(&p->filters, p->lowest);
    take_inputs(&p->filters, p->highest);
    return 0;
}
