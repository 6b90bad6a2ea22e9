/* One instance of the model, and what the parts of the runtime share. */
#ifndef KP_INSTANCE_H
#define KP_INSTANCE_H

#include "fmi2Functions.h"
#include "model.h"
#include "solver.h"

#define KP_MODEL (&kp_this_model)
#define KP_INPUT_ORDERS 3
#define KP_MESSAGE_SIZE 2000

/* The phases of the standard's state machines, as bits. */
enum {
    KP_INSTANTIATED = 1,
    KP_INITIALIZING = 2,
    KP_EVENT = 4,
    KP_CONTINUOUS = 8,
    KP_STEPPING = 16,
    KP_TERMINATED = 32,
    KP_STARTING = KP_INSTANTIATED | KP_INITIALIZING,
    KP_EXCHANGING = KP_EVENT | KP_CONTINUOUS,
    KP_RUNNING = KP_EXCHANGING | KP_STEPPING
};

/* What is up to date, as bits. */
enum { KP_UNKNOWNS = 1, KP_RATES = 2, KP_OUTPUTS = 4, KP_LOCALS = 8 };

/* The head of a flat block that holds all that an instance remembers. */
typedef struct {
    char guid[40];
    double tolerance;
    double reach;      /* the longest stretch over which the margins are trusted */
    double last_event; /* its time */
    int chatter;       /* events in a row with next to no time between them */
    int phase, fresh;
    int jumped;       /* an input has changed since the last step */
    int interpolated; /* an input has a derivative */
    double data[];
} kp_memory;

typedef struct {
    kp_memory *memory;
    size_t memory_bytes;
    double *values, *input_rates, *warned; /* in `memory`, as is the solver */
    kp_solver *solver;

    /* Scratch, each part for one user. */
    double *work, *newton, *changes, *verdicts, *step_inputs, *kept_modes, *points;
    double *new_modes, *margins, *margin_sizes, *indicators;

    double step_start;
    double failed_at; /* the time of the evaluation that `message` is about */
    char message[KP_MESSAGE_SIZE];
    fmi2Type type;
    fmi2CallbackFunctions callbacks;
    char *name;
} kp_instance;

static inline double *kp_at(const kp_instance *m, kp_span span) { return m->values + span.first; }

static inline void kp_call(kp_instance *m, kp_function *function, const double *x, double *a,
                           double *b) {
    const double *const in[] = {x, m->values, m->changes};
    double *const out[] = {a, b};
    function(in, out, m->work);
}

/* Each function that returns an int gives 0, or else nonzero with the reason in `message`. Its
 * argument x is the states, which need not be those among the values. */

/* messages.c */
int kp_fail(kp_instance *m, const char *format, ...);
fmi2Status kp_report(kp_instance *m, fmi2Status status);
/* Reports it, if the instance is in none of the phases. */
int kp_out_of_turn(kp_instance *m, int phases, const char *function);
int kp_failed_check(kp_instance *m, const double *x, int initial);
fmi2Status kp_report_warnings(kp_instance *m, int initial);

/* loops.c */
size_t kp_newton_size(void);
int kp_solve_loops(kp_instance *m, const kp_loop *loops, int count, const double *x);
/* Completes `changes` with those of the loops' unknowns. */
int kp_differentiate_loops(kp_instance *m);

/* evaluation.c */
int kp_initialize(kp_instance *m);
int kp_rates(kp_instance *m, const double *x, double *rates);
int kp_require_finite(kp_instance *m, const double *rates);
/* Fills new_modes, margins, margin_sizes and indicators. */
int kp_watch(kp_instance *m, const double *x);
/* The first of new_modes that differs from the mode in use, or -1. */
int kp_changed_mode(const kp_instance *m);
int kp_settle(kp_instance *m, const double *x);
/* Brings the values up to date as far as `wanted`, which is one of the bits. */
int kp_refresh(kp_instance *m, int wanted);

/* stepping.c */
size_t kp_points_size(void);
int kp_advance(kp_instance *m, double t, double h);

#endif
