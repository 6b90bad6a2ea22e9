/* One instance of a plant, and what its parts share. */
#ifndef KP_INSTANCE_H
#define KP_INSTANCE_H

#include <math.h>

#include "model.h"
#include "solver.h"

#define KP_MODEL (&kp_this_model)
#define KP_INPUT_ORDERS 3
/* After so many events in a row, a margin may be nothing but round-off, and gets a slack. */
#define KP_NOISE_EVENTS 4

/* What is up to date, as bits. */
enum { KP_UNKNOWNS = 1, KP_RATES = 2, KP_OUTPUTS = 4, KP_LOCALS = 8 };

typedef struct {
    double longest;  /* the longest step to try, or 0 for any */
    int pause;       /* steps that are left to the solver after a failure */
    int wait;        /* those of them that are yet to come */
} kp_series;

typedef struct {
    char guid[40];
    size_t history_bytes;
    double tolerance;
    double next_time;  /* of a time event */
    double reach;      /* the longest stretch over which the margins are trusted */
    double last_event; /* its time */
    int chatter;       /* events in a row with next to no time between them */
    int phase;
    int fresh;
    int stopped;
    int previewed;    /* the values are those after an event that is yet to be taken */
    int jumped;       /* an input has changed since the last step */
    int interpolated; /* an input has a derivative */
    kp_series series;
    double data[];
} kp_memory;

struct kp_instance {
    kp_memory *memory;
    size_t memory_bytes;
    void *history;
    size_t history_room;

    /* In `memory`. */
    double *values;
    double *guesses;  /* the loops' unknowns at the last point that was accepted */
    double *drivers;  /* of the loops at that point. They lie right after the guesses */
    double *breaks;   /* of each delay's history: the one last passed, and the next */
    double *snapshot; /* of the four above, before a preview */
    double *input_rates;
    double *notified;
    double *lags;
    kp_solver *solver;
    const double *nominals; /* the solver's */

    /* Scratch, each part for one user. */
    double *work;
    double *newton;
    double *changes;
    double *results;
    double *verdicts;
    double *step_inputs;
    double *kept_modes;
    double *points;
    double *new_modes;
    double *margins;
    double *margin_sizes;
    double *indicators;
    double *series_work;
    double *path;

    double step_start;
    double origin; /* of the solver's time: the step's start, or its latest time event */
    int warned;
    int reinitialized;
    kp_fmi fmi;
};

static inline double *kp_at(const kp_instance *m, kp_span span) { return m->values + span.first; }

static inline void kp_call(kp_instance *m, kp_function *function, const double *x, double *a,
                           double *b) {
    const double *const in[] = {x, m->values, m->changes};
    double *const out[] = {a, b};
    function(in, out, m->work);
}

static inline double *kp_time(const kp_instance *m) { return kp_at(m, KP_MODEL->time); }

static inline double *kp_flags(const kp_instance *m) { return kp_at(m, KP_MODEL->flags); }

/* Whether an event leaves a trace. */
static inline int kp_has_memory(void) { return KP_MODEL->previous.size || KP_MODEL->delayed.size; }

/* Copies, and returns the first position at which that changed a value, or -1. */
static inline int kp_take_over(double *to, const double *from, int count) {
    int first = -1;
    for (int i = count - 1; i >= 0; i--) {
        if (to[i] != from[i] && !(isnan(to[i]) && isnan(from[i]))) first = i;
        to[i] = from[i];
    }
    return first;
}

/* An argument x is the states, which need not be those among the values. */

/* loops.c */
size_t kp_newton_size(void);
int kp_solve_loops(kp_instance *m, const kp_loop *loops, int count, const double *x);
/* Completes `changes` with those of the loops' unknowns. */
int kp_differentiate_loops(kp_instance *m);

/* continuation.c */
int kp_driver_count(void);
size_t kp_path_size(void);
void kp_copy_drivers(const kp_instance *m, double *drivers);
/* As kp_solve at the present values, with each loop on the root of the last accepted point. */
int kp_solve_on_path(kp_instance *m);

/* checks.c */
/* Fails with the name of the variable at this place. */
int kp_not_a_number(kp_instance *m, int place);
/* Fails if an assert of these moments does. With `notify` it also gives each warning, once, and
 * notes a `terminate`. */
int kp_review(kp_instance *m, const double *x, int moments, int notify);
/* What an FMI function returns. */
fmi2Status kp_status(kp_instance *m, int failed);

/* history.c */
void kp_look_back(kp_instance *m, const double *x);
/* Adds a row with the present values and these rates of the states, if it says anything new. */
int kp_add_row(kp_instance *m, const double *rates, int after_event);
/* Between the last three rows, over the error allowed. */
double kp_history_error(const kp_instance *m);
double kp_shortest_lag(const kp_instance *m);
double kp_next_break(const kp_instance *m);
void kp_pass_breaks(kp_instance *m);

/* evaluation.c */
int kp_initialize(kp_instance *m);
/* The delays and the loops, in the modes in use. */
int kp_solve(kp_instance *m, const double *x);
/* The loops' present solution is the one to go on from. A trial of a solver never is. */
void kp_accept(kp_instance *m);
int kp_rates(kp_instance *m, const double *x, double *rates);
int kp_require_finite(kp_instance *m, const double *rates);
/* Fills new_modes, margins, margin_sizes and indicators. Of the first `count` modes, gives the
 * first that no longer holds, or -1. */
int kp_changed_mode(kp_instance *m, const double *x, int count);
/* The same for the watched modes, after solving. */
int kp_watch(kp_instance *m, const double *x, int *changed);
/* Finds modes and discrete values that agree with the equations and with `previous`. */
int kp_settle(kp_instance *m, const double *x);

/* events.c */
int kp_record(kp_instance *m, int after_event);
/* The solution has reached the present point, where an event may follow. */
int kp_arrive(kp_instance *m);
/* Sets `previous`, and carries out `reinit`. Returns whether another pass must follow. */
int kp_end_pass(kp_instance *m);
/* Counts the events in a row with next to no time between them. Returns whether they are too many.
 */
int kp_chatters(kp_instance *m, int is_timed);
int kp_event(kp_instance *m);
int kp_event_is_pending(const kp_instance *m);
/* Undoes a preview. */
void kp_take_back(kp_instance *m);
/* Brings the values up to date as far as `wanted`, which is one of the bits. */
int kp_refresh(kp_instance *m, int wanted);

/* stepping.c */
size_t kp_points_size(void);
/* The rest of a step of this length, from s on. */
int kp_advance(kp_instance *m, double s, double h);

static inline kp_span kp_stored(const kp_instance *m) {
    const kp_model *model = KP_MODEL;
    const int starting = m->memory->phase & KP_STARTING;
    const int states_may_move = starting || model->previous.size;
    const int first = states_may_move ? model->time.first : 0;
    const int end = starting ? model->calculated.first : model->flags.first;
    return (kp_span){first, end - first};
}

static inline int kp_fetch(kp_instance *m, int place) {
    const kp_model *model = KP_MODEL;
    int wanted = KP_UNKNOWNS;
    if (place >= model->locals.first) wanted = KP_LOCALS;
    else if (place >= model->outputs.first) wanted = KP_OUTPUTS;
    else if (place >= model->rates.first) wanted = KP_RATES;
    if (kp_refresh(m, wanted)) return 1;
    /* Before the start, the inputs may not have their values yet. */
    if (!isnan(m->values[place]) || m->memory->phase & KP_STARTING) return 0;
    return kp_not_a_number(m, place);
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
