/* What the generated files tell the runtime about one model. */
#ifndef KP_MODEL_H
#define KP_MODEL_H

#include "runtime.h"

/* in[0] is the states, and in[1] the instance's values. A tangent has their changes in in[2]. */
typedef void kp_function(const double *const *in, double *const *out, double *work);

/* A stretch of the instance's values. */
typedef struct {
    int first, size;
} kp_span;

/* Equations that have to be solved together. */
typedef struct {
    kp_function *residuals; /* the residuals; their Jacobian, row by row */
    kp_function *tangent;   /* the residuals' change */
    kp_span unknowns;
    int linear;
    const char *place;
} kp_loop;

typedef struct {
    const char *message; /* each \001 stands for a number */
    int first_number, warning, initial;
} kp_check;

typedef struct {
    const char *guid;
    const kp_variable *variables; /* by value reference */
    int variable_count, exchanges;

    /* The values, in this order. Those up to the parameters have defaults. */
    kp_span states, time, inputs, parameters, calculated, free, modes, unknowns, start_unknowns,
        rates, outputs, locals;
    const double *defaults;
    const int *state_references;

    kp_function *calculate; /* the calculated parameters */
    kp_function *guess;     /* start_unknowns */
    kp_function *start;     /* the states; the free parameters; guesses of the unknowns */
    kp_function *nominals;  /* of the states */
    kp_function *dynamics;  /* the rates; whether every assert holds */
    kp_function *output, *local;
    kp_function *tangent;  /* the changes of the rates and of the outputs, in one */
    kp_function *switches; /* the modes that hold; margins; their sizes; event indicators */
    kp_function *verify;   /* whether each check holds; the numbers in the messages */
    int work_size;
    int start_is_plain; /* no state or parameter starts at a value that depends on an input */

    const kp_loop *loops, *start_loops;
    int loop_count, start_loop_count, largest_loop;

    const kp_check *checks;
    int check_count, number_count, has_warnings;

    /* A mode is the outcome of a relation or a rounding, and changes at events only. It holds while
     * its margins, one or two, are positive. */
    const char *const *mode_places;
    int margin_count;
    int wavy; /* time can drive a margin to and fro */

    const int *plan;
} kp_model;

extern const kp_model kp_this_model;

#endif
