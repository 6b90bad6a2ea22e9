/* FMI 2.0 as all FMUs of kpcosim share it, and what it needs from each kind of FMU.
 *
 * A kind, the plant or the controller, has its own instance.h. That defines
 *   KP_MODEL, with `guid`, `variables`, `variable_count` and `exchanges` (it has model exchange);
 *   kp_memory, the head of a flat block that holds all that an instance remembers, with `guid`
 *     first, `phase`, `stopped` (the model has ended the run) and `history_bytes`;
 *   kp_instance, with `memory`, `memory_bytes`, `values`, `work`, `fmi`, and `history` and
 *     `history_room`: what it remembers of varying size.
 *
 * Each function that returns an int gives 0, or else nonzero with the reason in `message`.
 */
#ifndef KP_RUNTIME_H
#define KP_RUNTIME_H

#include "fmi2Functions.h"

/* For a rare path, so that its caller stays small. */
#ifdef __GNUC__
#define KP_APART __attribute__((noinline))
#else
#define KP_APART
#endif

#define KP_MESSAGE_SIZE 2000
/* Some masters count time in whole nanoseconds. */
#define KP_TICK 1e-9
/* A tick is forgiven only where it is at most this share of a step. */
#define KP_MOST_TICK_SHARE 0.01
/* Others add up their steps. That leaves this share of the time, and this share of a step. */
#define KP_TIME_ROUND_OFF 1e-9
#define KP_STEP_ROUND_OFF 1e-6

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

/* The log categories of the description. Each has the bit of the status that it is named after. */
enum { KP_LOG_ALL = 1 << fmi2Warning | 1 << fmi2Discard | 1 << fmi2Error };

enum { KP_REAL, KP_INTEGER, KP_BOOLEAN };

typedef struct {
    int place; /* among the values. Variables that are always equal share one */
    unsigned char type;
    unsigned char settable; /* the phases in which it is */
    const char *name;
} kp_variable;

/* A stretch of the instance's values. */
typedef struct {
    int first;
    int size;
} kp_span;

typedef struct {
    fmi2ValueReference reference;
    int place;
} kp_located;

/* The stored values with which the last fmi2GetReal began. A master asks for them in each step. */
typedef struct {
    size_t count;
    int phase;
    kp_located stored[]; /* at most one for each variable */
} kp_request;

/* What an instance of any kind knows of its importer, and has to tell it. */
typedef struct {
    fmi2Type type;
    fmi2CallbackFunctions callbacks;
    char *name;
    kp_request *request;
    double stop_time;
    int logged;       /* the log categories that are on */
    double failed_at; /* the time of the evaluation that `message` is about */
    char message[KP_MESSAGE_SIZE];
} kp_fmi;

typedef struct kp_instance kp_instance;

/* Whether an error in a master's time, in seconds, is only its rounding to ticks. */
static inline int kp_is_negligible(double error, double step) {
    return error <= KP_TICK && error <= KP_MOST_TICK_SHARE * step;
}

/* messages.c */
int kp_fail(kp_instance *m, const char *format, ...);
fmi2Status kp_report(kp_instance *m, fmi2Status status);
fmi2Status kp_unsupported(kp_instance *m, const char *function);
/* Reports that the instance's phase does not allow the function. */
int kp_wrong_phase(kp_instance *m, const char *function);
#define KP_OUT_OF_TURN(m, phases, function)                                                        \
    (!(m) || (!(((kp_instance *)(m))->memory->phase & (phases)) && kp_wrong_phase(m, function)))
/* Reports it, if the importer goes past the stop time that it has given (FMI 2.0.5, 2.1.6). */
int kp_is_past_stop(kp_instance *m, double time, double slack);
const char *kp_log_category(fmi2Status status);
/* Makes room for a history of this size. */
int kp_reserve_history(kp_instance *m, size_t bytes);

/* fmi2_values.c. NULL, with the reason in `message`, if there is none. */
const kp_variable *kp_find(kp_instance *m, fmi2ValueReference reference, int type);

/* What a kind defines. These four are in its instance.h, since each step calls them often. */
static inline double *kp_time(const kp_instance *m);
/* The values that are always up to date. */
static inline kp_span kp_stored(const kp_instance *m);
/* Brings the value at any other place up to date. */
static inline int kp_fetch(kp_instance *m, int place);
static inline int kp_store(kp_instance *m, const kp_variable *variable, double value);

/* `memory` and `work` are freed with the instance. */
int kp_allocate(kp_instance *m);
/* Fills the cleared memory. */
void kp_set_defaults(kp_instance *m);
/* The start time has been set. A tolerance of 0 asks for the default. */
void kp_set_up(kp_instance *m, double tolerance);
/* Ends the initialization. These three report for themselves. */
fmi2Status kp_begin(kp_instance *m);
fmi2Status kp_do_step(kp_instance *m, double t, double h);
fmi2Status kp_end(kp_instance *m);

#endif
