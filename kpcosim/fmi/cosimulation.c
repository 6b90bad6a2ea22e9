/* A co-simulation FMU as a kp_plant. cosimulation.py opens it. */
#include <math.h>
#include <stdbool.h>

#include "fmu.h"

/* Two steps are the same within these shares of the step, and of the time that they end at. */
#define SAME_STEP 1e-9
#define ROUND_OFF 1e-14
/* Within one step: all early returns, and those in a row that get no further. */
#define MOST_EARLY_RETURNS 100000
#define MOST_IDLE_RETURNS 100

typedef struct {
    kp_plant plant;
    kp_fmu *fmu;
    kp_call do_step;
    kp_call set_slopes;
    const unsigned *slope_references; /* of the inputs that the FMU ramps itself */
    const int *slope_places;
    const int *orders;
    const double *slope_factors;
    const double *leads; /* how far into a step each input's value is taken */
    double *slopes;
    double *values;
    const double *first_outputs; /* read in place of the FMU's until the first step, or NULL */
    const double *last_outputs;  /* where they were last read to, for a diagnosis */
    size_t slope_count;
    double time;
    double only_step;
    int input_count;
    int output_count;
    int substeps;
    int variable_step;
    int sloped;
} stepper;

static int failed(stepper *s) {
    s->fmu->failure.time = s->time;
    return 1;
}

static int read_outputs(void *self, double *outputs) {
    stepper *s = self;
    s->last_outputs = outputs;
    if (s->first_outputs) {
        memcpy(outputs, s->first_outputs, (size_t)s->output_count * sizeof *outputs);
        return 0;
    }
    return kp_fmu_read(s->fmu, outputs) ? failed(s) : 0;
}

/* An FMI 3 step may return early. The rest of it follows, under the same input. */
KP_APART static int step_fmi3(stepper *s, double step) {
    kp_fmu *fmu = s->fmu;
    const double end = s->time + step;
    const double slack = SAME_STEP * step;
    int idle = 0;
    for (int returns = 0; returns < MOST_EARLY_RETURNS && idle < MOST_IDLE_RETURNS; returns++) {
        bool event = false;
        bool terminate = false;
        bool early = false;
        const double from = fmu->start_time + s->time;
        double reached = from;
        const int refused =
            KP_CALL(fmu, s->do_step,
                    (void *, double, double, bool, bool *, bool *, bool *, double *),
                    fmu->component, from, step, true, &event, &terminate, &early, &reached);
        reached = s->time + (reached - from);
        if (terminate && !fmu->broken) return kp_fmu_fail(fmu, KP_TERMINATED);
        if (refused) return 1;
        if (!early || reached >= end - slack) return 0;
        idle = reached > s->time ? 0 : idle + 1;
        s->time = fmax(reached, s->time);
        step = end - s->time;
    }
    return kp_fmu_fail(fmu, KP_STUCK);
}

static int set_slopes(stepper *s, const double *slopes) {
    kp_fmu *fmu = s->fmu;
    for (size_t i = 0; i < s->slope_count; i++)
        s->slopes[i] = slopes ? slopes[s->slope_places[i]] / s->slope_factors[i] : 0;
    s->sloped = slopes != NULL;
    for (int i = 0; i < fmu->input_count; i++) /* the FMU now moves these itself */
        if (s->sloped && !fmu->inputs[i].stepwise) kp_port_forget(fmu->inputs + i);
    return KP_CALL(fmu, s->set_slopes,
                   (void *, const unsigned *, size_t, const int *, const double *), fmu->component,
                   s->slope_references, s->slope_count, s->orders, s->slopes);
}

static inline int do_step(stepper *s, double h) {
    kp_fmu *fmu = s->fmu;
    if (fmu->version != 2) return step_fmi3(s, h);
    return KP_CALL(fmu, s->do_step, (void *, double, double, int), fmu->component,
                   fmu->start_time + s->time, h, 1);
}

KP_APART static int advance_in_parts(stepper *s, double time, double step, const double *inputs,
                                     const double *slopes) {
    kp_fmu *fmu = s->fmu;
    double h = step / s->substeps;
    if (!s->variable_step) {
        if (s->only_step == 0) s->only_step = h;
        if (fabs(h - s->only_step) > SAME_STEP * h + ROUND_OFF * time) {
            kp_fmu_fail(fmu, KP_UNEVEN);
            return failed(s);
        }
        h = s->only_step;
    }
    for (int i = 0; i < s->substeps; i++) {
        s->time = time + i * h;
        if (slopes) {
            for (int j = 0; j < s->input_count; j++)
                s->values[j] = inputs[j] + slopes[j] * ((i + s->leads[j]) * h);
            if (kp_fmu_write(fmu, s->values, 1)) return failed(s);
        } else if (i == 0 && kp_fmu_write(fmu, inputs, 1)) {
            return failed(s);
        }
        if (s->slope_count && (slopes || s->sloped) && set_slopes(s, slopes)) return failed(s);
        if (do_step(s, h)) return failed(s);
    }
    return 0;
}

static int advance(void *self, double time, double step, const double *inputs,
                   const double *slopes) {
    stepper *s = self;
    s->time = time;
    s->first_outputs = NULL;
    if (slopes || s->sloped || s->substeps > 1 || !s->variable_step) {
        if (advance_in_parts(s, time, step, inputs, slopes)) return 1;
    } else if (kp_fmu_write(s->fmu, inputs, 1) || do_step(s, step)) {
        return failed(s);
    }
    s->time = time + step;
    return 0;
}

KP_EXPORT void kp_cosimulation_open(stepper *s) {
    s->plant.self = s;
    s->plant.failure = &s->fmu->failure;
    s->plant.read = read_outputs;
    s->plant.advance = advance;
}
