/* FMI 2.0: getting and setting variables. */
#include <math.h>
#include <stdint.h>

#include "instance.h"

const kp_variable *kp_find(kp_instance *m, fmi2ValueReference reference, int type) {
    if (reference < (unsigned)KP_MODEL->variable_count &&
        KP_MODEL->variables[reference].type == type)
        return &KP_MODEL->variables[reference];
    kp_fail(m, "No variable of this type has the value reference %u.", reference);
    return NULL;
}

static inline int is_in(kp_span span, int place) {
    return (unsigned)(place - span.first) < (unsigned)span.size;
}

static int get(kp_instance *m, fmi2ValueReference reference, int type, double *value) {
    const kp_variable *variable = kp_find(m, reference, type);
    if (!variable) return 1;
    if (!is_in(kp_stored(m), variable->place) && kp_fetch(m, variable->place)) return 1;
    *value = m->values[variable->place];
    return 0;
}

static int cannot_set(kp_instance *m, const kp_variable *variable) {
    if (!variable->settable)
        return kp_fail(m, "%s cannot be set: it is constant, or follows from other variables.",
                       variable->name);
    return kp_fail(m, "%s cannot be set in the instance's present state.", variable->name);
}

static inline int set(kp_instance *m, fmi2ValueReference reference, int type, double value) {
    const kp_variable *variable = kp_find(m, reference, type);
    if (!variable) return 1;
    if (!(variable->settable & m->memory->phase)) return cannot_set(m, variable);
    return kp_store(m, variable, value);
}

/* A trial point of the importer's solver may be at fault, and not the model. */
static fmi2Status report_get(kp_instance *m, fmi2ValueReference reference, int type) {
    const int trial = m->memory->phase == KP_CONTINUOUS && kp_find(m, reference, type);
    return kp_report(m, trial ? fmi2Discard : fmi2Error);
}

KP_APART static fmi2Status get_reals(kp_instance *m, const fmi2ValueReference vr[], size_t n,
                                     fmi2Real out[]) {
    kp_request *last = m->fmi.request;
    last->phase = m->memory->phase;
    last->count = 0;
    for (size_t i = 0; i < n; i++) {
        if (get(m, vr[i], KP_REAL, &out[i])) return report_get(m, vr[i], KP_REAL);
        const int place = KP_MODEL->variables[vr[i]].place;
        if (last->count == i && i < (size_t)KP_MODEL->variable_count && is_in(kp_stored(m), place))
            last->stored[last->count++] = (kp_located){vr[i], place};
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real out[]) {
    kp_instance *m = c;
    size_t i = 0;
    if (!m) return fmi2Error;
    const kp_request *last = m->fmi.request;
    if (n <= last->count && last->phase == m->memory->phase)
        for (; i < n && vr[i] == last->stored[i].reference; i++)
            out[i] = m->values[last->stored[i].place];
    return i == n ? fmi2OK : get_reals(m, vr, n, out);
}

static fmi2Status get_whole(kp_instance *m, const fmi2ValueReference vr[], size_t n, int type,
                            int out[]) {
    if (!m) return fmi2Error;
    for (size_t i = 0; i < n; i++) {
        double value;
        if (get(m, vr[i], type, &value)) return report_get(m, vr[i], type);
        if (!(fabs(value) <= INT32_MAX)) {
            kp_fail(m, "%s = %g is no 32-bit integer.", KP_MODEL->variables[vr[i]].name, value);
            return kp_report(m, fmi2Error);
        }
        out[i] = (int)round(value);
    }
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                          fmi2Integer out[]) {
    return get_whole(c, vr, n, KP_INTEGER, out);
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                          fmi2Boolean out[]) {
    return get_whole(c, vr, n, KP_BOOLEAN, out);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                       const fmi2Real values[]) {
    if (!c) return fmi2Error;
    for (size_t i = 0; i < n; i++)
        if (set(c, vr[i], KP_REAL, values[i])) return kp_report(c, fmi2Error);
    return fmi2OK;
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                          const fmi2Integer values[]) {
    if (!c) return fmi2Error;
    for (size_t i = 0; i < n; i++)
        if (set(c, vr[i], KP_INTEGER, values[i])) return kp_report(c, fmi2Error);
    return fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                          const fmi2Boolean values[]) {
    if (!c) return fmi2Error;
    for (size_t i = 0; i < n; i++)
        if (set(c, vr[i], KP_BOOLEAN, values[i] != 0)) return kp_report(c, fmi2Error);
    return fmi2OK;
}

static fmi2Status no_strings(kp_instance *m, size_t n) {
    if (!m) return fmi2Error;
    if (!n) return fmi2OK;
    kp_fail(m, "This FMU has no String variables.");
    return kp_report(m, fmi2Error);
}

fmi2Status fmi2GetString(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                         fmi2String out[]) {
    (void)vr, (void)out;
    return no_strings(c, n);
}

fmi2Status fmi2SetString(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                         const fmi2String values[]) {
    (void)vr, (void)values;
    return no_strings(c, n);
}
