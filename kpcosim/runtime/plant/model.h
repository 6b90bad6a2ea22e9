/* What the generated files tell the runtime about one model. */
#ifndef KP_MODEL_H
#define KP_MODEL_H

#include "runtime.h"

/* in[0] is the states, and in[1] the instance's values. A tangent has their changes in in[2]. */
typedef void kp_function(const double *const *in, double *const *out, double *work);

/* Equations that have to be solved together. */
typedef struct {
    kp_function *residuals; /* the residuals; their Jacobian, row by row */
    kp_function *tangent;   /* the residuals' change */
    kp_span unknowns;
    int linear;
    const char *place;
} kp_loop;

enum { KP_CHECK_ERROR, KP_CHECK_WARNING, KP_CHECK_TERMINATE };
enum { KP_CHECK_ALWAYS = 1, KP_CHECK_INITIAL = 2, KP_CHECK_EVENT = 4 };

typedef struct {
    const char *message; /* each \001 stands for a number */
    int first_number;
    int effect;
    int moment;
} kp_check;

/* Among the flags. `Flags` in variables.py says what they mean. */
enum { KP_INITIAL, KP_TERMINAL, KP_AFTER, KP_HOMOTOPY, KP_SLACK };

typedef enum { KP_SERIES_TAKEN, KP_SERIES_TOO_LONG, KP_SERIES_NOT_LINEAR } kp_series_verdict;

/* See series_step.h. `work` starts zeroed. */
typedef struct {
    kp_series_verdict (*step)(double *values, const double *nominals, double tolerance, double h,
                              void *work);
    size_t work_size;
} kp_series_method;

typedef struct {
    const char *guid;
    const kp_variable *variables; /* by value reference */
    int variable_count;
    int exchanges;

    /* The values, in this order. Those up to the parameters have defaults. */
    kp_span states;
    kp_span time;
    kp_span inputs;
    kp_span parameters;
    kp_span calculated;
    kp_span free;
    kp_span flags;
    kp_span modes;
    kp_span discrete;
    kp_span previous;
    kp_span delayed;
    kp_span unknowns;
    kp_span start_unknowns;
    kp_span rates;
    kp_span outputs;
    kp_span locals;
    const double *defaults;
    const int *state_references;

    kp_function *calculate; /* the calculated parameters */
    kp_function *guess;     /* unknowns and start_unknowns; modes */
    kp_function *start;     /* states; free; discrete; previous; delayed; unknowns */
    kp_function *nominals;  /* of the states */
    kp_function *dynamics;  /* the rates; whether every assert holds */
    kp_function *output;
    kp_function *local;
    kp_function *tangent;  /* the changes of the rates and of the outputs, in one */
    kp_function *verify;   /* whether each check holds; the numbers in the messages */
    /* The rest are NULL where the model has no use for them. */
    kp_function *switches; /* the modes that hold; margins; their sizes; event indicators */
    kp_function *schedule; /* the time at which the next timed mode changes */
    kp_function *update;   /* the discrete variables' next values */
    kp_function *remember; /* the next `previous`; the states after any `reinit` */
    kp_function *lags;     /* for each delay its time, its longest, and whether it is fixed */
    kp_function *sources;  /* of the delays */
    kp_function *sources_tangent;
    int work_size;
    int start_is_plain; /* no state or parameter starts at a value that depends on an input */

    const kp_loop *loops;
    const kp_loop *start_loops;
    int loop_count;
    int start_loop_count;
    int largest_loop;
    int iterates; /* a loop is nonlinear */
    int has_homotopy;

    const kp_check *checks;
    int check_count;
    int number_count;
    int has_event_checks;
    int has_notices; /* a warning or a `terminate` outside any `when` */

    /* A mode is the outcome of a relation or a rounding, and changes at events only. The first are
     * watched: each holds while its margins, one or two, are positive. The others are timed. */
    const char *const *mode_places;
    const char *const *discrete_names;
    int has_events;
    int has_terminal;
    int watched_count;
    int margin_count;
    int discrete_previous; /* how many of `previous`, the first, are of discrete variables */
    int wavy;              /* time or an angle can drive a margin, or what is delayed, to and fro */

    const double *constants; /* arrays, each after its length */
    int constant_count;
    const int *plan;
    const kp_series_method *series; /* NULL where the model does not suit it */
} kp_model;

extern const kp_model kp_this_model;

/* A subscript may be out of range in a branch that is not taken. */
static inline double kp_constant(double place) {
    if (!(place >= 0 && place < kp_this_model.constant_count)) return 0;
    return kp_this_model.constants[(int)place];
}

/* How many elements of the ascending array at this place are at most the value. */
static inline double kp_rank(double value, double place) {
    const double *array = kp_this_model.constants + (int)place;
    int low = 0;
    int high = (int)*array;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (array[1 + middle] <= value)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

#endif
