/* One instance of a controller, and what the generated file tells the runtime about it. */
#ifndef KP_INSTANCE_H
#define KP_INSTANCE_H

#include "runtime.h"

typedef struct {
    const char *guid;
    const kp_variable *variables; /* by value reference, which is also the place */
    int variable_count;
    int exchanges;
    const double *defaults;
    double period;
    size_t state_bytes;
    /* Reads the inputs among the values, and writes the outputs. Nonzero means a fault. */
    int (*sample)(void *state, int is_first, double time, double *values);
} kp_model;

extern const kp_model kp_this_model;
#define KP_MODEL (&kp_this_model)

typedef struct {
    char guid[40];
    size_t history_bytes;
    int phase;
    int started;
    int fault;
    int stopped;
    double time;
    double data[]; /* the values, then the law's state */
} kp_memory;

struct kp_instance {
    kp_memory *memory;
    size_t memory_bytes;
    size_t history_room;
    void *history;
    double *values;
    double *work;
    kp_fmi fmi;
};

static inline double *kp_time(const kp_instance *m) { return &m->memory->time; }

/* An output changes in a step, and never at once when an input is set. */
static inline kp_span kp_stored(const kp_instance *m) {
    (void)m;
    return (kp_span){0, KP_MODEL->variable_count};
}

static inline int kp_fetch(kp_instance *m, int place) {
    (void)m, (void)place;
    return 0;
}

static inline int kp_store(kp_instance *m, const kp_variable *variable, double value) {
    m->values[variable->place] = value;
    return 0;
}

#endif
