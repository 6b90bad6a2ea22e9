/* The copies of a firmware in one task, as a kernel. instance.py mirrors these structs. */
#include <math.h>
#include <stdio.h>

#include "kp_native.h"

/* The places in `activity`, which the parent process reads after a crash, and its phases. */
enum { PHASE, COPY, SAMPLE };
enum { OUTSIDE, IN_INIT, IN_STEP };

typedef struct {
    double scale;
    double offset;
    double lowest;
    double highest;
    double first_overflow; /* the first value that was out of range */
    double first_overflow_sample;
    long long overflows;
    int argument; /* of the kernel: the measurements or the references */
    int index;
    int is_whole;
} input;

typedef struct {
    double scale;
    double offset;
    double lowest;
    double highest;
    int index; /* in u */
} output;

typedef struct {
    void (*init)(const double *inputs);
    void (*step)(const double *inputs, double *outputs);
} copy;

/* A variable of one copy that the kernel's memory shows. */
typedef struct {
    void (*get)(int variable, double *value);
    int variable;
    int place;
} cell;

typedef struct {
    const copy *copies;
    input *inputs; /* those of the first copy, then those of the next */
    const output *outputs;
    double *written; /* one copy's variables */
    double *read;
    const cell *cells;
    volatile double *activity;
    int copy_count;
    int input_count; /* of one copy */
    int output_count;
    int cell_count;
} instance;

static KP_APART double nearest_that_fits(input *each, double value, double sample) {
    if (!each->overflows) {
        each->first_overflow = value;
        each->first_overflow_sample = sample;
    }
    each->overflows++;
    return value > each->highest ? each->highest : each->lowest;
}

/* From the kernel's arguments to the values of one copy's variables. */
static inline void convert_inputs(const instance *self, int number, const double *const *in) {
    const double sample = in[0][0];
    for (int i = 0; i < self->input_count; i++) {
        input *each = self->inputs + number * self->input_count + i;
        double value = (in[each->argument][each->index] - each->offset) / each->scale;
        if (each->is_whole) value = rint(value);
        const int fits = value >= each->lowest && value <= each->highest;
        if (!fits) value = nearest_that_fits(each, value, sample);
        self->written[i] = value;
    }
}

/* A value that is not finite stays so, and ends the run. */
static inline void convert_outputs(const instance *self, int number, double *u) {
    for (int i = 0; i < self->output_count; i++) {
        const output *each = self->outputs + number * self->output_count + i;
        double value = each->offset + each->scale * self->read[i];
        if (value > each->highest && isfinite(value)) value = each->highest;
        if (value < each->lowest && isfinite(value)) value = each->lowest;
        u[each->index] = value;
    }
}

/* (k, measured, references) -> () */
KP_EXPORT void kp_start(const double *const *in, double *const *out, double *work) {
    const instance *self = (const instance *)(void *)work;
    (void)out;
    self->activity[PHASE] = IN_INIT;
    for (int number = 0; number < self->copy_count; number++) {
        convert_inputs(self, number, in);
        self->activity[COPY] = number;
        self->copies[number].init(self->written);
    }
    self->activity[PHASE] = OUTSIDE;
    /* The first step counts these values. */
    for (int i = 0; i < self->copy_count * self->input_count; i++) self->inputs[i].overflows = 0;
}

/* (k, measured, references) -> (k + 1 and the cells, u) */
KP_EXPORT void kp_sample(const double *const *in, double *const *out, double *work) {
    const instance *self = (const instance *)(void *)work;
    const double sample = in[0][0];
    self->activity[SAMPLE] = sample;
    self->activity[PHASE] = IN_STEP;
    for (int number = 0; number < self->copy_count; number++) {
        convert_inputs(self, number, in);
        self->activity[COPY] = number;
        self->copies[number].step(self->written, self->read);
        convert_outputs(self, number, out[1]);
    }
    for (const cell *each = self->cells; each < self->cells + self->cell_count; each++) {
        each->get(each->variable, out[0] + each->place);
    }
    self->activity[PHASE] = OUTSIDE;
    out[0][0] = sample + 1;
}

/* A child process ends without this, and would lose what the firmware has printed. */
KP_EXPORT void kp_flush(void) {
    fflush(NULL);
}
