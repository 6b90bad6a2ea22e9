/* FMI 2.0: getting and setting variables, and directional derivatives. */
#include <math.h>
#include <string.h>

#include "instance.h"

static const kp_variable *find(kp_instance *m, fmi2ValueReference reference, int type) {
    if (reference < (unsigned)KP_MODEL->variable_count && KP_MODEL->variables[reference].type == type)
        return &KP_MODEL->variables[reference];
    kp_fail(m, "No variable of this type has the value reference %u.", reference);
    return NULL;
}

static int is_in(kp_span span, int place) {
    return place >= span.first && place < span.first + span.size;
}

static inline int get(kp_instance *m, fmi2ValueReference reference, int type, double *value) {
    const kp_model *model = KP_MODEL;
    const kp_variable *variable = find(m, reference, type);
    if (!variable) return 1;
    const int place = variable->place;
    const int stored = m->memory->phase & KP_STARTING
                           ? place >= model->time.first && place < model->calculated.first
                           : place < model->modes.first;
    if (!stored && kp_refresh(m, place >= model->locals.first    ? KP_LOCALS
                                 : place >= model->outputs.first ? KP_OUTPUTS
                                 : place >= model->rates.first   ? KP_RATES
                                                                 : KP_UNKNOWNS))
        return 1;
    *value = m->values[place];
    return 0;
}

static int cannot_set(kp_instance *m, const kp_variable *variable) {
    if (variable->access == KP_READ_ONLY)
        return kp_fail(m, "%s cannot be set: it is constant, or follows from other variables.",
                       variable->name);
    return !(m->memory->phase & KP_STARTING) &&
           kp_fail(m, "%s can be set only before the run starts.", variable->name);
}

static inline int set(kp_instance *m, fmi2ValueReference reference, int type, double value) {
    const kp_variable *variable = find(m, reference, type);
    if (!variable || (variable->access != KP_INPUT && cannot_set(m, variable))) return 1;
    if (isnan(value)) return kp_fail(m, "%s cannot be set to NaN.", variable->name);
    if (m->values[variable->place] != value) {
        m->values[variable->place] = value;
        m->memory->fresh = 0;
        m->memory->jumped = 1;
    }
    return 0;
}

/* A trial point of the importer's solver may be at fault, and not the model. */
static fmi2Status report_get(kp_instance *m, fmi2ValueReference reference, int type) {
    const int trial = m->memory->phase == KP_CONTINUOUS && find(m, reference, type);
    return kp_report(m, trial ? fmi2Discard : fmi2Error);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real out[]) {
    if (!c) return fmi2Error;
    for (size_t i = 0; i < n; i++)
        if (get(c, vr[i], KP_REAL, &out[i])) return report_get(c, vr[i], KP_REAL);
    return fmi2OK;
}

static fmi2Status get_whole(kp_instance *m, const fmi2ValueReference vr[], size_t n, int type,
                            int out[]) {
    if (!m) return fmi2Error;
    for (size_t i = 0; i < n; i++) {
        double value;
        if (get(m, vr[i], type, &value)) return report_get(m, vr[i], type);
        if (!(fabs(value) <= 2147483647)) {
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
    return n && kp_fail(m, "This FMU has no String variables.") ? kp_report(m, fmi2Error) : fmi2OK;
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

static int seed(kp_instance *m, const fmi2ValueReference known[], size_t n, const double *seeds) {
    const kp_model *model = KP_MODEL;
    memset(m->changes, 0, (size_t)model->rates.first * sizeof *m->changes);
    for (size_t i = 0; i < n; i++) {
        const kp_variable *variable = find(m, known[i], KP_REAL);
        if (!variable) return 1;
        if (variable->place >= model->parameters.first)
            return kp_fail(m, "%s is no state, no input and not the time.", variable->name);
        m->changes[variable->place] += seeds[i];
    }
    return 0;
}

/* During initialization a state that the start equations give would follow the inputs. */
fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t unknowns, const fmi2ValueReference known[],
                                        size_t knowns, const fmi2Real seeds[], fmi2Real out[]) {
    kp_instance *m = c;
    const int phases = KP_RUNNING | KP_TERMINATED | (KP_MODEL->start_is_plain ? KP_INITIALIZING : 0);
    if (kp_out_of_turn(m, phases, __func__)) return fmi2Error;
    if (kp_refresh(m, KP_UNKNOWNS) || seed(m, known, knowns, seeds) || kp_differentiate_loops(m))
        return kp_report(m, fmi2Error);
    kp_call(m, KP_MODEL->tangent, m->values, m->changes + KP_MODEL->rates.first, NULL);
    for (size_t i = 0; i < unknowns; i++) {
        const kp_variable *variable = find(m, unknown[i], KP_REAL);
        if (!variable || (is_in(KP_MODEL->locals, variable->place) &&
                          kp_fail(m, "%s is no output and no derivative.", variable->name)))
            return kp_report(m, fmi2Error);
        out[i] = m->changes[variable->place];
    }
    return fmi2OK;
}
