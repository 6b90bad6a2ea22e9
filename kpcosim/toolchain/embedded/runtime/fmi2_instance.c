/* FMI 2.0: an instance's life, and its saved states. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "instance.h"

#define DEFAULT_TOLERANCE 1e-8

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

/* Only warnings and errors are logged, and those always. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
    (void)on, (void)count, (void)categories;
    return c ? fmi2OK : fmi2Error;
}

static size_t value_count(void) { return (size_t)(KP_MODEL->locals.first + KP_MODEL->locals.size); }

/* Hands out one block to the parts, and returns it. */
static double *share_out(size_t count, double **const parts[], const size_t sizes[]) {
    size_t total = 1;
    for (size_t i = 0; i < count; i++) total += sizes[i];
    double *block = calloc(total, sizeof *block), *next = block;
    for (size_t i = 0; block && i < count; next += sizes[i++]) *parts[i] = next;
    return block;
}

static int allocate(kp_instance *m) {
    const kp_model *model = KP_MODEL;
    const size_t inputs = (size_t)model->inputs.size, checks = (size_t)model->check_count;
    const size_t modes = (size_t)model->modes.size, margins = (size_t)model->margin_count;
    const size_t remembered = value_count() + KP_INPUT_ORDERS * inputs + checks;
    m->memory_bytes = sizeof(kp_memory) + remembered * sizeof(double) + kp_solver_bytes(model->plan);
    if (!(m->memory = malloc(m->memory_bytes))) return 1;
    m->values = m->memory->data;
    m->input_rates = m->values + value_count();
    m->warned = m->input_rates + KP_INPUT_ORDERS * inputs;
    m->solver = (kp_solver *)(m->warned + checks);

    double **const parts[] = {&m->work,        &m->newton,       &m->changes,   &m->verdicts,
                              &m->step_inputs, &m->kept_modes,   &m->points,    &m->new_modes,
                              &m->margins,     &m->margin_sizes, &m->indicators};
    const size_t sizes[] = {(size_t)model->work_size, kp_newton_size(), value_count(),
                            checks + (size_t)model->number_count, inputs, modes, kp_points_size(),
                            modes, margins, margins, margins};
    return !share_out(sizeof sizes / sizeof *sizes, parts, sizes);
}

static fmi2Component refuse(const fmi2CallbackFunctions *callbacks, fmi2String name,
                            const char *reason) {
    if (callbacks->logger)
        callbacks->logger(callbacks->componentEnvironment, name, fmi2Error, "logStatusError", reason);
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
    kp_instance *m = calloc(1, sizeof *m);
    if (!m || allocate(m) || !(m->name = malloc(strlen(name) + 1))) {
        fmi2FreeInstance(m);
        return refuse(callbacks, name, "There is not enough memory for an instance.");
    }
    strcpy(m->name, name);
    m->type = type;
    m->callbacks = *callbacks;
    fmi2Reset(m);
    return m;
}

void fmi2FreeInstance(fmi2Component c) {
    kp_instance *m = c;
    if (!m) return;
    free(m->memory);
    free(m->work);
    free(m->name);
    free(m);
}

fmi2Status fmi2Reset(fmi2Component c) {
    kp_instance *m = c;
    if (!m) return fmi2Error;
    memset(m->memory, 0, m->memory_bytes);
    memcpy(m->values, KP_MODEL->defaults, (size_t)KP_MODEL->calculated.first * sizeof(double));
    strncpy(m->memory->guid, KP_MODEL->guid, sizeof m->memory->guid - 1);
    m->memory->tolerance = DEFAULT_TOLERANCE;
    m->memory->phase = KP_INSTANTIATED;
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    kp_instance *m = c;
    (void)has_stop, (void)stop;
    if (kp_out_of_turn(m, KP_INSTANTIATED, __func__)) return fmi2Error;
    if (!isfinite(start) || (has_tolerance && !(tolerance > 0 && tolerance < 1))) {
        kp_fail(m, "The start time must be finite, and the tolerance between 0 and 1.");
        return kp_report(m, fmi2Error);
    }
    m->memory->tolerance = has_tolerance ? tolerance : DEFAULT_TOLERANCE;
    m->memory->fresh = 0;
    *kp_at(m, KP_MODEL->time) = start;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_INSTANTIATED, __func__)) return fmi2Error;
    m->memory->phase = KP_INITIALIZING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_INITIALIZING, __func__)) return fmi2Error;
    if (kp_refresh(m, KP_UNKNOWNS) || kp_failed_check(m, m->values, 1) || kp_refresh(m, KP_RATES))
        return kp_report(m, fmi2Error);
    kp_call(m, KP_MODEL->nominals, m->values, m->points, NULL);
    kp_solver_init(m->solver, KP_MODEL->plan, m->memory->tolerance, m->points);
    m->memory->phase = m->type == fmi2CoSimulation ? KP_STEPPING : KP_EVENT;
    return kp_report_warnings(m, 1);
}

fmi2Status fmi2Terminate(fmi2Component c) {
    kp_instance *m = c;
    if (kp_out_of_turn(m, KP_RUNNING, __func__)) return fmi2Error;
    m->memory->phase = KP_TERMINATED;
    return fmi2OK;
}

static fmi2Status save(kp_instance *m, const void *bytes, fmi2FMUstate *state) {
    if (!*state && !(*state = malloc(m->memory_bytes))) {
        kp_fail(m, "There is not enough memory for a saved state.");
        return kp_report(m, fmi2Error);
    }
    memcpy(*state, bytes, m->memory_bytes);
    return fmi2OK;
}

/* Reports it, if the bytes are not a state of this model. */
static int is_foreign(kp_instance *m, const void *bytes, size_t size) {
    if (bytes && size >= m->memory_bytes && !memcmp(bytes, m->memory->guid, sizeof m->memory->guid))
        return 0;
    kp_fail(m, "This is no saved state of this FMU, or its buffer is too short.");
    kp_report(m, fmi2Error);
    return 1;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    kp_instance *m = c;
    return m && state ? save(m, m->memory, state) : fmi2Error;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    kp_instance *m = c;
    if (!m || is_foreign(m, state, m->memory_bytes)) return fmi2Error;
    memcpy(m->memory, state, m->memory_bytes);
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
    if (!m || is_foreign(m, state, m->memory_bytes)) return fmi2Error;
    *size = m->memory_bytes;
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    kp_instance *m = c;
    if (!m || is_foreign(m, state, size)) return fmi2Error;
    memcpy(bytes, state, m->memory_bytes);
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state) {
    kp_instance *m = c;
    if (!m || !state || is_foreign(m, bytes, size)) return fmi2Error;
    *state = NULL; /* importers need not clear it */
    return save(m, bytes, state);
}
