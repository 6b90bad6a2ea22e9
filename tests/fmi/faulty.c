/* A filter and a load, as an FMU of version FMI (2 or 3), which misbehaves on request.
 *
 *     L I' = u - R I - V        C V' = I - G V - closed * banks * load
 *     y = I + D u + ripple sin(100 t)
 *
 * The instantiation token names the fault, and most faults begin at the time `at`. Without one it
 * is strict: it refuses calls that the standard forbids. faulty.py has the description.
 */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#define REAL(verb) fmi2##verb##Real
#define INTEGER(verb) fmi2##verb##Integer
#define COUNT
typedef int flag;
#else
#include "fmi3Functions.h"
#define F(name) fmi3##name
#define REAL(verb) fmi3##verb##Float64
#define INTEGER(verb) fmi3##verb##Int32
#define COUNT , size_t count
typedef bool flag;
#endif
#define STATUS F(Status)
#define FAULT(name) (!strcmp(m->fault, name))

enum { TIME, I, V, DER_I, DER_V, U, LOAD, Y, U_KV, I_MA, V_KV, L, C, R, G, D, RIPPLE, AT, TICK,
       OVERRULED, CALCULATED, TUNABLE, CLOSED, BANKS, TICKS, INDICATOR, SIZE };
enum { MADE, INITIALIZING, EVENT, CONTINUOUS, STEPPING, FAILED };

typedef struct {
    double value[SIZE], slope[SIZE], stop, event_time, step, side;
    char fault[32], *ballast;
    int mode, stepping, logging, unstepped, steps;
    void *environment;
#if FMI == 2
    fmi2CallbackLogger log;
#else
    fmi3LogMessageCallback log;
#endif
} model;

#ifdef NEEDS_LIBRARY
extern int from_another_library(void);
#endif

static int instances_made;

static STATUS complain(model *m, STATUS status, const char *format, double number) {
    if (status >= F(Error)) m->mode = FAILED;
    if (!m->logging) return status;
#if FMI == 2
    m->log(m->environment, "faulty", status, "logStatusError", format, number);
#else
    char text[200];
    snprintf(text, sizeof text, format, number);
    m->log(m->environment, status, "logStatusError", text);
#endif
    return status;
}

static int due(const model *m, double time) { return time > m->value[AT] * (1 + 1e-9); }

static STATUS strike(model *m, double time) {
    if (m->mode == FAILED) abort(); /* no call may follow an error */
    if (!due(m, time)) return F(OK);
    if (FAULT("crash")) raise(SIGSEGV);
    if (FAULT("exit")) exit(0);
    for (volatile int hang = FAULT("hang"); hang;) continue;
    if (FAULT("discard")) return complain(m, F(Discard), "no convergence at %g", time);
    if (FAULT("error")) return complain(m, F(Error), "the fuse blew at %g", time);
    if (FAULT("warns")) return complain(m, F(Warning), "#r2# is frozen at %g", time);
    if (FAULT("warns_mutely")) return F(Warning);
    if (FAULT("fatal")) return complain(m, F(Fatal), "memory is corrupt at %g", time);
    return F(OK);
}

static void evaluate(model *m) {
    double *v = m->value;
    const double u = v[U] + 1e3 * v[U_KV] + v[TUNABLE];
    v[DER_I] = FAULT("chatter") ? -1e3 * m->side : (u - v[R] * v[I] - v[V]) / v[L];
    v[DER_V] = (v[I] - v[G] * v[V] - v[CLOSED] * v[BANKS] * v[LOAD]) / v[C];
    v[Y] = FAULT("nan") && due(m, v[TIME]) ? NAN : v[I] + v[D] * u + v[RIPPLE] * sin(100 * v[TIME]);
    v[I_MA] = 1e3 * v[I];
    v[V_KV] = 1e-3 * v[V];
    v[INDICATOR] = FAULT("chatter") ? v[I] : 1;
}

static void *make(const char *token, int stepping, int logging, void *environment) {
    model *m = calloc(1, sizeof *m);
    double *v = m->value;
    snprintf(m->fault, sizeof m->fault, "%s", token);
    m->stepping = stepping;
    m->logging = logging;
    m->environment = environment;
    v[L] = v[C] = 1e-3, v[R] = 0.1, v[G] = 0.5, v[AT] = 0.005, v[CLOSED] = v[BANKS] = v[I] = 1;
    if (FAULT("remembers")) v[I] += instances_made;
    instances_made++;
    if (FAULT("heavy")) m->ballast = memset(malloc(1 << 20), 1, 1 << 20);
    if (FAULT("talks")) puts("hello from the FMU"), fflush(stdout);
#ifdef NEEDS_LIBRARY
    from_another_library();
#endif
    return m;
}

static void *unless_unlicensed(model *m) {
    if (!FAULT("unlicensed")) return m;
    complain(m, F(Error), "licence %g not found", 7);
    free(m);
    return NULL;
}

static STATUS put(model *m, unsigned reference, double value) {
    const int stepwise = reference == TUNABLE || reference == CLOSED || reference == BANKS;
    if (m->mode == FAILED) abort();
    if (stepwise ? m->mode == CONTINUOUS
                 : m->mode > INITIALIZING && reference != U && reference != U_KV && reference != LOAD)
        return complain(m, F(Error), "variable %g cannot be set now", reference);
    m->value[reference] = value;
    m->unstepped = m->mode == STEPPING;
    return F(OK);
}

#define ACCESS(get, set, type)                                                                     \
    STATUS get(void *c, const unsigned *at, size_t n, type *values COUNT) {                        \
        model *m = c;                                                                              \
        if (m->unstepped) abort(); /* no get after a set, with no step between */                  \
        evaluate(m);                                                                               \
        for (size_t i = 0; i < n; i++)                                                             \
            values[i] = FAULT("late") && !m->steps && at[i] < L ? 0 : (type)m->value[at[i]];       \
        return F(OK);                                                                              \
    }                                                                                              \
    STATUS set(void *c, const unsigned *at, size_t n, const type *values COUNT) {                  \
        for (size_t i = 0; i < n; i++)                                                             \
            if (put(c, at[i], values[i])) return F(Error);                                         \
        return F(OK);                                                                              \
    }
ACCESS(REAL(Get), REAL(Set), double)
ACCESS(INTEGER(Get), INTEGER(Set), int)
ACCESS(F(GetBoolean), F(SetBoolean), flag)

void F(FreeInstance)(void *c) {
    model *m = c;
    for (volatile int hang = FAULT("hang_at_end"); hang;) continue;
    if (FAULT("crash_at_end") || (FAULT("fatal") && m->mode == FAILED)) abort();
    free(m->ballast);
    free(m);
}

/* Its only category for complaints is one of its own. */
STATUS F(SetDebugLogging)(void *c, flag on, size_t n, const char *const categories[]) {
    for (size_t i = 0; i < n; i++)
        if (!strcmp(categories[i], "trouble")) ((model *)c)->logging = on;
    return F(OK);
}

STATUS F(Terminate)(void *c) { return strike(c, 0); }

STATUS F(ExitInitializationMode)(void *c) {
    model *m = c;
    if (FAULT("crash_at_start")) abort();
    if (FAULT("error_at_start")) return complain(m, F(Error), "%g equations are singular", 2);
    m->value[OVERRULED] = m->value[CALCULATED] = 2 * m->value[R];
    m->mode = m->stepping ? STEPPING : EVENT;
    return F(OK);
}

/* Co-simulation: Heun's method in short steps, or one Euler step. */
static STATUS integrate(model *m, double time, double step) {
    double *v = m->value;
    const STATUS status = strike(m, time + step);
    m->unstepped = 0;
    m->steps++;
    if (status) return status;
    if (fabs(time - v[TIME]) > 1e-14 * time) return complain(m, F(Error), "drift of %g", time - v[TIME]);
    if (time + step > m->stop) return complain(m, F(Error), "past the stop time %g", m->stop);
    if (FAULT("one_step") && m->step && step != m->step) return complain(m, F(Error), "step %g", step);
    /* "ticking" moves only in whole steps of 0.2 ms. */
    const double moved =
        FAULT("ticking") ? 2e-4 * (floor((time + step) / 2e-4 + 1e-6) - floor(time / 2e-4 + 1e-6)) : step;
    const int parts = FAULT("euler") ? 1 : (int)ceil(moved / 2e-7);
    const double h = moved / parts;
    for (int k = 0; k < parts; k++) {
        evaluate(m);
        const double di = v[DER_I], dv = v[DER_V];
        v[I] += h * di, v[V] += h * dv, v[U] += h * m->slope[U], v[LOAD] += h * m->slope[LOAD];
        if (FAULT("euler")) break;
        evaluate(m);
        v[I] += h * (v[DER_I] - di) / 2, v[V] += h * (v[DER_V] - dv) / 2;
    }
    v[TIME] = time + step;
    m->step = step;
    return F(OK);
}

/* Model exchange. */
STATUS F(SetTime)(void *c, double time) {
    model *m = c;
    if (time < m->event_time || time > m->stop) return complain(m, F(Error), "time %g", time);
    m->value[TIME] = time;
    return F(OK);
}

STATUS F(SetContinuousStates)(void *c, const double *x, size_t n) {
    model *m = c;
    if (m->mode != CONTINUOUS || n != 2) return complain(m, F(Error), "states in mode %g", m->mode);
    m->value[I] = x[0], m->value[V] = x[1];
    return F(OK);
}

static STATUS give(model *m, int first, double *values, size_t n) {
    evaluate(m);
    memcpy(values, m->value + first, n * sizeof *values);
    return F(OK);
}

static STATUS rates(model *m, double *dx, size_t n) {
    const STATUS status = strike(m, m->value[TIME]);
    return status ? status : give(m, DER_I, dx, n);
}

STATUS F(GetContinuousStates)(void *c, double *x, size_t n) { return give(c, I, x, n); }
STATUS F(GetEventIndicators)(void *c, double *z, size_t n) { return give(c, INDICATOR, z, n); }

STATUS F(GetNominalsOfContinuousStates)(void *c, double *nominals, size_t n) {
    model *m = c;
    for (size_t i = 0; i < n; i++) nominals[i] = FAULT("zero_nominals") ? 0 : 2;
    return F(OK);
}

static STATUS switch_mode(model *m, int from, int to) {
    if (m->mode != from) return complain(m, F(Error), "a change from mode %g", m->mode);
    m->mode = to;
    m->event_time = m->value[TIME];
    return F(OK);
}

STATUS F(EnterEventMode)(void *c) { return switch_mode(c, CONTINUOUS, EVENT); }
STATUS F(EnterContinuousTimeMode)(void *c) { return switch_mode(c, EVENT, CONTINUOUS); }

/* "step_event" asks for an event once V is above 1, and that event counts a tick. */
STATUS F(CompletedIntegratorStep)(void *c, flag final, flag *event, flag *terminate) {
    model *m = c;
    *event = FAULT("step_event") && m->value[V] > 1 && !m->side;
    *terminate = FAULT("terminate") && due(m, m->value[TIME]);
    if (*event) m->side = 1;
    return F(OK);
}

/* With `tick`, time events come at a running sum, which drifts off k * tick by round-off. */
static STATUS iterate(model *m, flag *again, flag *timed, double *next) {
    double *v = m->value;
    if (m->mode != EVENT) return complain(m, F(Error), "an event in mode %g", m->mode);
    if (FAULT("chatter")) m->side = v[I] > 0 ? 1 : -1;
    if (FAULT("step_event")) v[TICKS] = m->side;
    if (v[TICK] && !m->step) m->step = v[TIME] + v[TICK];
    if (v[TICK] && v[TIME] >= m->step) v[TICKS]++, m->step += v[TICK];
    *again = FAULT("restless") && due(m, v[TIME]);
    *timed = v[TICK] > 0;
    *next = m->step;
    return F(OK);
}

static STATUS directional(model *m, const unsigned *unknowns, size_t n, const unsigned *knowns,
                          size_t seed_count, const double *seeds, double *results) {
    model moved = *m; /* the model is linear */
    for (size_t j = 0; j < seed_count; j++) moved.value[knowns[j]] += seeds[j];
    evaluate(&moved), evaluate(m);
    for (size_t i = 0; i < n; i++)
        results[i] = FAULT("zero_derivatives") ? 0 : moved.value[unknowns[i]] - m->value[unknowns[i]];
    return F(OK);
}

#if FMI == 2
void *fmi2Instantiate(const char *name, fmi2Type type, const char *token, const char *resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    model *m = make(token, type == fmi2CoSimulation, logging, callbacks->componentEnvironment);
    m->log = callbacks->logger;
    return unless_unlicensed(m);
}

STATUS fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start, int has_stop,
                           double stop) {
    model *m = c;
    m->stop = has_stop ? stop : INFINITY;
    m->value[TIME] = start;
    if (FAULT("late_defaults")) m->value[D] = 0;
    if (FAULT("no_tolerance") && has_tolerance) return complain(m, fmi2Warning, "%g?", tolerance);
    return fmi2OK;
}

STATUS fmi2EnterInitializationMode(void *c) { return switch_mode(c, MADE, INITIALIZING); }
STATUS fmi2GetDerivatives(void *c, double *dx, size_t n) { return rates(c, dx, n); }

STATUS fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    return iterate(c, &info->newDiscreteStatesNeeded, &info->nextEventTimeDefined,
                   &info->nextEventTime);
}

STATUS fmi2GetDirectionalDerivative(void *c, const unsigned *unknowns, size_t n,
                                    const unsigned *knowns, size_t k, const double *seeds,
                                    double *results) {
    return directional(c, unknowns, n, knowns, k, seeds, results);
}

STATUS fmi2SetRealInputDerivatives(void *c, const unsigned *at, size_t n, const int *orders,
                                   const double *slopes) {
    for (size_t i = 0; i < n; i++) ((model *)c)->slope[at[i]] = slopes[i];
    return fmi2OK;
}

STATUS fmi2DoStep(void *c, double time, double step, int final) {
    model *m = c;
    return FAULT("terminate") && due(m, time + step) ? fmi2Discard : integrate(m, time, step);
}

STATUS fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) {
    model *m = c;
    *value = kind == fmi2Terminated && FAULT("terminate");
    return fmi2OK;
}
#else
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources,
                                   bool visible, bool logging, void *environment,
                                   fmi3LogMessageCallback log) {
    model *m = make(token, 0, logging, environment);
    m->log = log;
    return unless_unlicensed(m);
}

void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned *wanted, size_t n, void *environment,
                                  fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    model *m = make(token, 1, logging, environment);
    m->log = log;
    return unless_unlicensed(m);
}

STATUS fmi3EnterInitializationMode(void *c, bool has_tolerance, double tolerance, double start,
                                   bool has_stop, double stop) {
    ((model *)c)->stop = has_stop ? stop : INFINITY;
    ((model *)c)->value[TIME] = start;
    return switch_mode(c, MADE, INITIALIZING);
}

STATUS fmi3GetContinuousStateDerivatives(void *c, double *dx, size_t n) { return rates(c, dx, n); }

STATUS fmi3UpdateDiscreteStates(void *c, bool *again, bool *terminate, bool *nominals, bool *states,
                                bool *timed, double *next) {
    return iterate(c, again, timed, next);
}

STATUS fmi3GetDirectionalDerivative(void *c, const unsigned *unknowns, size_t n,
                                    const unsigned *knowns, size_t k, const double *seeds,
                                    size_t seed_count, double *results, size_t result_count) {
    return directional(c, unknowns, n, knowns, k, seeds, results);
}

STATUS fmi3DoStep(void *c, double time, double step, bool final, bool *event, bool *terminate,
                  bool *early, double *reached) {
    model *m = c;
    const int stuck = FAULT("stuck") && due(m, time + step);
    *terminate = FAULT("terminate") && due(m, time + step);
    *early = stuck || (FAULT("early") && step > 3e-5);
    if (*early) step = stuck ? 0 : 3e-5;
    *reached = time + step;
    return stuck ? fmi3OK : integrate(m, time, step);
}
#endif
