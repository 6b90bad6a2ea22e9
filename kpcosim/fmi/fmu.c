/* The rare paths of fmu.h: failures, values that need converting, and calls from Python. */
#include "fmu.h"

#include <math.h>
#include <stdint.h>

#define WHOLE 1e-9 /* how near a whole number a value must be, after a change of its unit */

#define EACH_TYPE(X)                                                                               \
    X(KP_FLOAT64, double) X(KP_FLOAT32, float) X(KP_INT8, int8_t) X(KP_UINT8, uint8_t)             \
    X(KP_INT16, int16_t) X(KP_UINT16, uint16_t) X(KP_INT32, int32_t) X(KP_UINT32, uint32_t)        \
    X(KP_INT64, int64_t) X(KP_UINT64, uint64_t)

int kp_fmu_refused(kp_fmu *fmu, const kp_call *call, int status) {
    if (status == KP_WARNING) {
        fmu->warned++;
        return 0;
    }
    if (!fmu->broken && status != KP_DISCARD) {
        fmu->broken = status;
        fmu->broken_by = call->name;
    }
    kp_fail(&fmu->failure, KP_REFUSED, status, 0);
    fmu->failure.detail = fmu->broken ? fmu->broken_by : call->name;
    return 1;
}

void kp_port_forget(kp_port *port) {
    for (int i = 0; i < port->count; i++) port->last[i] = NAN;
}

int kp_port_differs(const kp_port *port, const double *inputs) {
    for (int i = 0; i < port->count; i++)
        if (memcmp(port->last + i, inputs + port->places[i], sizeof(double))) return 1;
    return 0;
}

int kp_port_pack(kp_fmu *fmu, kp_port *port, const double *inputs) {
    for (int i = 0; i < port->count; i++) {
        double value = (inputs[port->places[i]] - port->offsets[i]) / port->factors[i];
        if (port->type > KP_FLOAT32) {
            const double whole = rint(value);
            const int is_in_range = port->lowest <= whole && whole <= port->highest;
            if (!(fabs(value - whole) <= WHOLE && is_in_range)) {
                kp_port_forget(port);
                return kp_fail(&fmu->failure, KP_NOT_WHOLE, port->places[i], value);
            }
            value = whole;
        }
        port->last[i] = inputs[port->places[i]];
#define STORE(tag, type) case tag: ((type *)port->raw)[port->slots[i]] = (type)value; break;
        switch (port->type) { EACH_TYPE(STORE) }
    }
    return 0;
}

void kp_port_unpack(const kp_port *port, double *outputs) {
    for (int i = 0; i < port->count; i++) {
        double value = 0;
#define LOAD(tag, type) case tag: value = (double)((const type *)port->raw)[port->slots[i]]; break;
        switch (port->type) { EACH_TYPE(LOAD) }
        outputs[port->places[i]] = port->factors[i] * value + port->offsets[i];
    }
}

KP_EXPORT int kp_fmu_write_inputs(kp_fmu *fmu, const double *inputs) {
    return kp_fmu_write(fmu, inputs, 1);
}

KP_EXPORT int kp_fmu_read_outputs(kp_fmu *fmu, double *outputs) {
    return kp_fmu_read(fmu, outputs);
}
