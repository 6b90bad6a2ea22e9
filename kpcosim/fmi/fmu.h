/* An FMU instance that Python has made, and the moving of its signals. sources.py mirrors it. */
#ifndef KP_FMU_H
#define KP_FMU_H

#include <stddef.h>
#include <string.h>

#include "kp_native.h"

enum { KP_WARNING = 1, KP_DISCARD = 2 };

typedef enum {
    KP_FLOAT64, KP_FLOAT32, KP_INT8, KP_UINT8, KP_INT16, KP_UINT16,
    KP_INT32, KP_UINT32, KP_INT64, KP_UINT64
} kp_type;

typedef struct {
    void (*function)(void);
    const char *name;
} kp_call;

typedef struct {
    kp_call call;
    const unsigned *references;
    void *raw; /* `size` values, as the FMU takes or gives them */
    const int *places; /* of each of `count` channels, in our vector */
    const int *slots;  /* the same in `raw` */
    const double *factors;
    const double *offsets;
    double *last; /* the values that were set last */
    size_t reference_count;
    size_t size;
    double lowest;
    double highest;
    int type;
    int count;
    int first; /* where in our vector the FMU's values lie as they are, or -1 */
    int stepwise;
} kp_port;

typedef struct {
    kp_failure failure;
    void *component;
    kp_port *inputs;
    kp_port *outputs;
    const char *broken_by;
    double start_time; /* the FMU's clock at our time 0 */
    long long warned;  /* calls that returned Warning */
    int version;
    int input_count;
    int output_count;
    int broken; /* the status after which no call is allowed, or 0 */
} kp_fmu;

/* Counts a warning and returns 0, or notes a failure and returns 1. */
int kp_fmu_refused(kp_fmu *fmu, const kp_call *call, int status);

int kp_port_pack(kp_fmu *fmu, kp_port *port, const double *inputs);
void kp_port_unpack(const kp_port *port, double *outputs);
void kp_port_forget(kp_port *port);
int kp_port_differs(const kp_port *port, const double *inputs);

static inline int kp_fmu_fail(kp_fmu *fmu, int kind) { return kp_fail(&fmu->failure, kind, 0, 0); }

static inline int kp_checked(kp_fmu *fmu, const kp_call *call, int status) {
    return status ? kp_fmu_refused(fmu, call, status) : 0;
}

/* Calls a function whose parameter types are `types`. Nonzero if it fails. */
#define KP_CALL(fmu, call, types, ...)                                                             \
    kp_checked(fmu, &(call),                                                                       \
               (fmu)->broken ? (fmu)->broken : ((int(*) types)(call).function)(__VA_ARGS__))

static inline int kp_port_call(kp_fmu *fmu, const kp_port *port, void *values) {
    if (fmu->version == 2)
        return KP_CALL(fmu, port->call, (void *, const unsigned *, size_t, void *), fmu->component,
                       port->references, port->reference_count, values);
    return KP_CALL(fmu, port->call, (void *, const unsigned *, size_t, void *, size_t),
                   fmu->component, port->references, port->reference_count, values, port->size);
}

/* Copies, and returns whether that changed a value. For the few values of most FMUs, a call of
 * memcmp or memcpy would cost more than the FMU's own function. */
static inline int kp_renew(double *to, const double *from, int count) {
    int changed = 0;
    for (int i = 0; i < count; i++) {
        if (to[i] != from[i]) changed = 1;
        to[i] = from[i];
    }
    return changed;
}

/* Sets the inputs that have changed. Without `stepwise`, only the continuous ones. */
static inline int kp_fmu_write(kp_fmu *fmu, const double *inputs, int stepwise) {
    for (int i = 0; i < fmu->input_count; i++) {
        kp_port *port = fmu->inputs + i;
        if (port->stepwise && !stepwise) continue;
        if (port->first >= 0) {
            if (!kp_renew(port->last, inputs + port->first, port->count)) continue; /* `raw` too */
        } else {
            if (!kp_port_differs(port, inputs)) continue;
            if (kp_port_pack(fmu, port, inputs)) return 1;
        }
        if (kp_port_call(fmu, port, port->raw)) {
            kp_port_forget(port);
            return 1;
        }
    }
    return 0;
}

static inline int kp_fmu_read(kp_fmu *fmu, double *outputs) {
    for (int i = 0; i < fmu->output_count; i++) {
        kp_port *port = fmu->outputs + i;
        if (kp_port_call(fmu, port, port->first < 0 ? port->raw : outputs + port->first)) return 1;
        if (port->first < 0) kp_port_unpack(port, outputs);
    }
    return 0;
}

#endif
