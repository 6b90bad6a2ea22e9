/* A lag beside a tank, as an FMU of version FMI (2 or 3) with model exchange. tank.py has the rest.
 *
 *     x' = gain (u - x) + offset        level' = -drain level        y = x
 *
 * As a controller it is  x' = gain (reference - u(t - delay)),  where u is what it measures.
 * The instantiation token names its habit.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#define REAL(verb) fmi2##verb##Real
#define COUNT
typedef int flag;
#else
#include "fmi3Functions.h"
#define F(name) fmi3##name
#define REAL(verb) fmi3##verb##Float64
#define COUNT , size_t count
typedef bool flag;
#endif
#define HABIT(name) (!strcmp(m->habit, name))
#define ROWS 100000

enum { X, LEVEL, DER_X, DER_LEVEL, U, GAIN, REFERENCE, Y, DRAIN, OFFSET, DELAY, SIZE };

typedef struct {
    double value[SIZE], time, times[ROWS], inputs[ROWS];
    char habit[32];
    int rows, broken, rescaled;
} model;

static double delayed_input(const model *m) {
    int row = m->rows - 1;
    if (row < 0) return m->value[U];
    while (row > 0 && m->times[row] > m->time - m->value[DELAY]) row--;
    return m->inputs[row];
}

static F(Status) evaluate(model *m) {
    double *v = m->value;
    const int outside = v[LEVEL] < 0 || v[LEVEL] > 1 || v[U] < 0 || v[U] > 2;
    if (m->broken) abort(); /* no call may follow an error */
    if (outside && HABIT("asserts")) abort();
    if (outside && HABIT("discards")) return F(Discard);
    if (outside && HABIT("enforces")) m->broken = 1;
    v[DER_X] = v[GAIN] * (v[U] - v[X]) + v[OFFSET];
    if (HABIT("delays")) v[DER_X] = v[GAIN] * (v[REFERENCE] - delayed_input(m));
    if (HABIT("quits")) v[DER_X] = v[GAIN] * (v[REFERENCE] - v[U]);
    v[DER_LEVEL] = -v[DRAIN] * v[LEVEL];
    v[Y] = v[X];
    return m->broken ? F(Error) : F(OK);
}

static void *make(const char *token) {
    model *m = calloc(1, sizeof *m);
    strncpy(m->habit, token, sizeof m->habit - 1);
    m->value[X] = m->value[U] = m->value[REFERENCE] = 1;
    m->value[GAIN] = m->value[DRAIN] = !HABIT("forgets");
    m->value[DELAY] = 0.2;
    return m;
}

static F(Status) give(model *m, int first, double *values, size_t n) {
    const F(Status) status = evaluate(m);
    memcpy(values, m->value + first, n * sizeof *values);
    return status;
}

F(Status) REAL(Get)(void *c, const unsigned *at, size_t n, double *values COUNT) {
    F(Status) status = F(OK);
    for (size_t i = 0; i < n && !status; i++) status = give(c, (int)at[i], values + i, 1);
    return status;
}

F(Status) REAL(Set)(void *c, const unsigned *at, size_t n, const double *values COUNT) {
    for (size_t i = 0; i < n; i++) ((model *)c)->value[at[i]] = values[i];
    return F(OK);
}

F(Status) F(SetTime)(void *c, double time) {
    model *m = c;
    m->time = time;
    return m->rows && time < m->times[m->rows - 1] ? F(Error) : F(OK);
}

F(Status) F(SetContinuousStates)(void *c, const double *x, size_t n) {
    memcpy(((model *)c)->value, x, n * sizeof *x);
    return F(OK);
}

F(Status) F(GetContinuousStates)(void *c, double *x, size_t n) { return give(c, X, x, n); }

F(Status) F(GetNominalsOfContinuousStates)(void *c, double *nominals, size_t n) {
    nominals[X] = 1;
    nominals[LEVEL] = ((model *)c)->rescaled ? 1e-9 : 1;
    return F(OK);
}

/* "quits" ends the run at its first completed step after 0.5 s. */
F(Status) F(CompletedIntegratorStep)(void *c, flag final, flag *event, flag *terminate) {
    model *m = c;
    *event = 0;
    *terminate = HABIT("quits") && m->time > 0.5;
    if (!HABIT("delays") || m->rows == ROWS) return F(OK);
    m->times[m->rows] = m->time;
    m->inputs[m->rows++] = m->value[U];
    return F(OK);
}

/* At 1 s, "rescales" puts 1e-9 into the tank, which drains quickly, and says so by its nominal. */
static F(Status) iterate(model *m, flag *again, flag *nominals, flag *timed, double *next) {
    *nominals = *again = HABIT("rescales") && m->time >= 1 && !m->rescaled;
    if (*nominals) {
        m->rescaled = 1;
        m->value[LEVEL] = 1e-9;
    }
    *timed = HABIT("rescales") && !m->rescaled;
    *next = 1;
    return F(OK);
}

static F(Status) no_derivative(model *m) {
    if (HABIT("crashes_in_derivatives")) abort();
    m->broken = 1;
    return F(Error);
}

void F(FreeInstance)(void *c) { free(c); }
F(Status) F(Terminate)(void *c) { return F(OK); }
F(Status) F(ExitInitializationMode)(void *c) { return F(OK); }
F(Status) F(EnterEventMode)(void *c) { return F(OK); }
F(Status) F(EnterContinuousTimeMode)(void *c) { return F(OK); }

#if FMI == 2
void *fmi2Instantiate(const char *name, fmi2Type type, const char *token, const char *resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    return make(token);
}

fmi2Status fmi2SetupExperiment(void *c, int a, double tolerance, double start, int b, double stop) {
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(void *c) { return fmi2OK; }
fmi2Status fmi2GetDerivatives(void *c, double *dx, size_t n) { return give(c, DER_X, dx, n); }

fmi2Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    return iterate(c, &info->newDiscreteStatesNeeded, &info->nominalsOfContinuousStatesChanged,
                   &info->nextEventTimeDefined, &info->nextEventTime);
}

fmi2Status fmi2GetDirectionalDerivative(void *c, const unsigned *unknowns, size_t n,
                                        const unsigned *knowns, size_t k, const double *seeds,
                                        double *results) {
    return no_derivative(c);
}
#else
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources,
                                   bool visible, bool logging, void *environment,
                                   fmi3LogMessageCallback log) {
    return make(token);
}

fmi3Status fmi3EnterInitializationMode(void *c, bool a, double tolerance, double start, bool b,
                                       double stop) {
    return fmi3OK;
}

fmi3Status fmi3GetContinuousStateDerivatives(void *c, double *dx, size_t n) {
    return give(c, DER_X, dx, n);
}

fmi3Status fmi3UpdateDiscreteStates(void *c, bool *again, bool *terminate, bool *nominals,
                                    bool *states, bool *timed, double *next) {
    return iterate(c, again, nominals, timed, next);
}

fmi3Status fmi3GetDirectionalDerivative(void *c, const unsigned *unknowns, size_t n,
                                        const unsigned *knowns, size_t k, const double *seeds,
                                        size_t seed_count, double *results, size_t result_count) {
    return no_derivative(c);
}
#endif
