/* One instance of a plant, and what its parts share. */
#ifndef KP_INSTANCE_H
#define KP_INSTANCE_H

#include <math.h>

#include "model.h"
#include "solver.h"

#define KP_MODEL (&kp_this_model)
#define KP_INPUT_ORDERS 3

/* What is up to date, as bits. */
enum { KP_UNKNOWNS = 1, KP_RATES = 2, KP_OUTPUTS = 4, KP_LOCALS = 8 };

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

struct kp_instance {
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
};

static inline double *kp_at(const kp_instance *m, kp_span span) { return m->values + span.first; }

static inline void kp_call(kp_instance *m, kp_function *function, const double *x, double *a,
                           double *b) {
    const double *const in[] = {x, m->values, m->changes};
    double *const out[] = {a, b};
    function(in, out, m->work);
}

/* An argument x is the states, which need not be those among the values. */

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
int kp_failed_check(kp_instance *m, const double *x, int initial);
fmi2Status kp_report_warnings(kp_instance *m, int initial);

/* stepping.c */
size_t kp_points_size(void);
int kp_advance(kp_instance *m, double t, double h);

static inline double *kp_time(const kp_instance *m) { return kp_at(m, KP_MODEL->time); }

static inline int kp_fetch(kp_instance *m, int place) {
    const kp_model *model = KP_MODEL;
    const int stored = m->memory->phase & KP_STARTING
                           ? place >= model->time.first && place < model->calculated.first
                           : place < model->modes.first;
    return !stored && kp_refresh(m, place >= model->locals.first    ? KP_LOCALS
                                    : place >= model->outputs.first ? KP_OUTPUTS
                                    : place >= model->rates.first   ? KP_RATES
                                                                    : KP_UNKNOWNS);
}

static inline int kp_store(kp_instance *m, const kp_variable *variable, double value) {
    if (isnan(value)) return kp_fail(m, "%s cannot be set to NaN.", variable->name);
    if (m->values[variable->place] != value) {
        m->values[variable->place] = value;
        m->memory->fresh = 0;
        m->memory->jumped = 1;
    }
    return 0;
}

#endif
