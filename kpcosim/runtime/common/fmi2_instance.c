/* FMI 2.0: an instance's life, and its saved states. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "instance.h"

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

static int category_bit(fmi2String name) {
    for (int status = fmi2Warning; status <= fmi2Error; status++)
        if (name && !strcmp(name, kp_log_category((fmi2Status)status))) return 1 << status;
    return 0;
}

/* With `on`, the categories that are named are the only ones. Else those are turned off. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
    kp_instance *m = c;
    int named = count ? 0 : KP_LOG_ALL;
    if (!m) return fmi2Error;
    for (size_t i = 0; i < count; i++) {
        const fmi2String name = categories ? categories[i] : NULL;
        if (!category_bit(name)) {
            kp_fail(m, "This FMU has no log category '%s'.", name ? name : "");
            return kp_report(m, fmi2Error);
        }
        named |= category_bit(name);
    }
    m->fmi.logged = on ? named : m->fmi.logged & ~named;
    return fmi2OK;
}

/* Nonzero if there is not enough memory. */
static int allocate(kp_instance *m, fmi2String name) {
    const size_t located = (size_t)KP_MODEL->variable_count * sizeof(kp_located);
    m->fmi.name = malloc(strlen(name) + 1);
    m->fmi.request = calloc(1, sizeof(kp_request) + located);
    return !m->fmi.name || !m->fmi.request || kp_allocate(m);
}

static fmi2Component refuse(const fmi2CallbackFunctions *callbacks, fmi2String name,
                            const char *reason) {
    if (callbacks->logger)
        callbacks->logger(callbacks->componentEnvironment, name, fmi2Error, "logStatusError",
                          reason);
    return NULL;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    (void)resources, (void)visible, (void)logging;
    if (!callbacks) return NULL;
    if (!name) name = "";
    if (!guid || strcmp(guid, KP_MODEL->guid))
        return refuse(callbacks, name, "The GUID is not that of this binary.");
    if (type != fmi2CoSimulation && !KP_MODEL->exchanges)
        return refuse(callbacks, name, "This FMU is for co-simulation only.");
    kp_instance *m = calloc(1, sizeof *m);
    if (!m || allocate(m, name)) {
        fmi2FreeInstance(m);
        return refuse(callbacks, name, "There is not enough memory for an instance.");
    }
    strcpy(m->fmi.name, name);
    m->fmi.type = type;
    m->fmi.callbacks = *callbacks;
    /* `logging` is for debugging. The standard has each warning and error say why, all the same. */
    m->fmi.logged = KP_LOG_ALL;
    fmi2Reset(m);
    return m;
}

void fmi2FreeInstance(fmi2Component c) {
    kp_instance *m = c;
    if (!m) return;
    free(m->memory);
    free(m->history);
    free(m->work);
    free(m->fmi.name);
    free(m->fmi.request);
    free(m);
}

fmi2Status fmi2Reset(fmi2Component c) {
    kp_instance *m = c;
    if (!m) return fmi2Error;
    memset(m->memory, 0, m->memory_bytes);
    strncpy(m->memory->guid, KP_MODEL->guid, sizeof m->memory->guid - 1);
    m->memory->phase = KP_INSTANTIATED;
    m->fmi.stop_time = HUGE_VAL;
    kp_set_defaults(m);
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_INSTANTIATED, __func__)) return fmi2Error;
    if (!isfinite(start) || (has_tolerance && !(tolerance > 0 && tolerance < 1))) {
        kp_fail(m, "The start time must be finite, and the tolerance between 0 and 1.");
        return kp_report(m, fmi2Error);
    }
    if (has_stop && !(stop >= start)) {
        kp_fail(m, "The stop time %g s is before the start time %g s.", stop, start);
        return kp_report(m, fmi2Error);
    }
    m->fmi.stop_time = has_stop ? stop : HUGE_VAL;
    *kp_time(m) = start;
    kp_set_up(m, has_tolerance ? tolerance : 0);
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_INSTANTIATED, __func__)) return fmi2Error;
    m->memory->phase = KP_INITIALIZING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_INITIALIZING, __func__)) return fmi2Error;
    const fmi2Status status = kp_begin(m);
    if (status == fmi2Error) return status;
    m->memory->phase = m->fmi.type == fmi2CoSimulation ? KP_STEPPING : KP_EVENT;
    return status;
}

fmi2Status fmi2Terminate(fmi2Component c) {
    kp_instance *m = c;
    if (KP_OUT_OF_TURN(m, KP_RUNNING, __func__)) return fmi2Error;
    const fmi2Status status = kp_end(m);
    m->memory->phase = KP_TERMINATED;
    return status;
}

/* A saved state is the memory, and then the history. */
static size_t saved_size(const kp_instance *m, const void *bytes) {
    size_t history;
    memcpy(&history, (const char *)bytes + offsetof(kp_memory, history_bytes), sizeof history);
    return m->memory_bytes + history;
}

static fmi2Status save(kp_instance *m, const void *memory, const void *history,
                       fmi2FMUstate *state) {
    const size_t size = saved_size(m, memory);
    const int fits = *state && saved_size(m, *state) == size;
    char *bytes = fits ? *state : realloc(*state, size);
    if (!bytes) {
        kp_fail(m, "There is not enough memory for a saved state.");
        return kp_report(m, fmi2Error);
    }
    *state = memcpy(bytes, memory, m->memory_bytes);
    if (size > m->memory_bytes) memcpy(bytes + m->memory_bytes, history, size - m->memory_bytes);
    return fmi2OK;
}

/* Reports it, if the bytes are not a state of this model. */
static int is_foreign(kp_instance *m, const void *bytes, size_t size) {
    const int has_head = bytes && size >= m->memory_bytes;
    const int is_ours = has_head && !memcmp(bytes, m->memory->guid, sizeof m->memory->guid);
    if (is_ours && size >= saved_size(m, bytes)) return 0;
    kp_fail(m, "This is no saved state of this FMU, or its buffer is too short.");
    kp_report(m, fmi2Error);
    return 1;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    kp_instance *m = c;
    return m && state ? save(m, m->memory, m->history, state) : fmi2Error;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    kp_instance *m = c;
    if (!m || is_foreign(m, state, SIZE_MAX)) return fmi2Error;
    const size_t history = saved_size(m, state) - m->memory_bytes;
    if (kp_reserve_history(m, history)) return kp_report(m, fmi2Error);
    memcpy(m->memory, state, m->memory_bytes);
    if (history) memcpy(m->history, (char *)state + m->memory_bytes, history);
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    if (state) {
        free(*state);
        *state = NULL;
    }
    return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    kp_instance *m = c;
    if (!m || is_foreign(m, state, SIZE_MAX)) return fmi2Error;
    *size = saved_size(m, state);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                                 size_t size) {
    kp_instance *m = c;
    if (!m || is_foreign(m, state, size)) return fmi2Error;
    memcpy(bytes, state, saved_size(m, state));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state) {
    kp_instance *m = c;
    if (!m || !state || is_foreign(m, bytes, size)) return fmi2Error;
    *state = NULL; /* importers need not clear it */
    return save(m, bytes, bytes + m->memory_bytes, state);
}
