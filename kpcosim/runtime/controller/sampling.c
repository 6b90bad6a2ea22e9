/* The controller as a kind of FMU: set sample k, step by the period, read u_k. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "instance.h"

static size_t value_bytes(void) { return (size_t)KP_MODEL->variable_count * sizeof(double); }

int kp_allocate(kp_instance *m) {
    m->memory_bytes = sizeof(kp_memory) + value_bytes() + KP_MODEL->state_bytes;
    m->memory = malloc(m->memory_bytes);
    if (!m->memory) return 1;
    m->values = m->memory->data;
    return 0;
}

void kp_set_defaults(kp_instance *m) { memcpy(m->values, KP_MODEL->defaults, value_bytes()); }

void kp_set_up(kp_instance *m, double tolerance) { (void)m, (void)tolerance; }

fmi2Status kp_begin(kp_instance *m) {
    (void)m;
    return fmi2OK;
}

fmi2Status kp_end(kp_instance *m) { return kp_begin(m); }

fmi2Status kp_do_step(kp_instance *m, double t, double h) {
    const double period = KP_MODEL->period;
    /* A master's step is often the difference of two rounded times. */
    const double error = fabs(h - period) - KP_STEP_ROUND_OFF * period - 4 * DBL_EPSILON * fabs(t);
    if (!kp_is_negligible(error, period)) {
        kp_fail(m, "The step size is %.9g s, and this controller was made for a period of %.9g s. "
                   "Step by that, or export it again for another period.", h, period);
        return kp_report(m, fmi2Error);
    }
    kp_memory *memory = m->memory;
    const int had_fault = memory->fault;
    void *state = m->values + KP_MODEL->variable_count;
    memory->fault = KP_MODEL->sample(state, !memory->started, t, m->values);
    memory->started = 1;
    memory->time = t + h;
    if (!memory->fault || had_fault) return fmi2OK;
    kp_fail(m, "At t = %.9g s an input or the law's result is not finite, or is absurdly large. "
               "u is held until a sample is good.", t);
    return kp_report(m, fmi2Warning);
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer orders[], const fmi2Real values[]) {
    (void)vr, (void)orders, (void)values;
    return n ? kp_unsupported(c, __func__) : fmi2OK;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t unknowns, const fmi2ValueReference known[],
                                        size_t knowns, const fmi2Real seeds[], fmi2Real out[]) {
    (void)unknown, (void)unknowns, (void)known, (void)knowns, (void)seeds, (void)out;
    return kp_unsupported(c, __func__);
}
