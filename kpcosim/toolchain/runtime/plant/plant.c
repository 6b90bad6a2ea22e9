/* The plant as a kind of FMU: its memory, its start and its step. */
#include <stdlib.h>
#include <string.h>

#include "instance.h"

#define DEFAULT_TOLERANCE 1e-8

static size_t value_count(void) { return (size_t)(KP_MODEL->locals.first + KP_MODEL->locals.size); }

/* Hands out one block to the parts, and returns it. */
static double *share_out(size_t count, double **const parts[], const size_t sizes[]) {
    size_t total = 1;
    for (size_t i = 0; i < count; i++) total += sizes[i];
    double *block = calloc(total, sizeof *block), *next = block;
    for (size_t i = 0; block && i < count; next += sizes[i++]) *parts[i] = next;
    return block;
}

int kp_allocate(kp_instance *m) {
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

void kp_set_defaults(kp_instance *m) {
    memcpy(m->values, KP_MODEL->defaults, (size_t)KP_MODEL->calculated.first * sizeof(double));
    kp_set_up(m, 0);
}

void kp_set_up(kp_instance *m, double tolerance) {
    m->memory->tolerance = tolerance > 0 ? tolerance : DEFAULT_TOLERANCE;
    m->memory->fresh = 0;
}

fmi2Status kp_begin(kp_instance *m) {
    if (kp_refresh(m, KP_UNKNOWNS) || kp_failed_check(m, m->values, 1) || kp_refresh(m, KP_RATES))
        return kp_report(m, fmi2Error);
    kp_call(m, KP_MODEL->nominals, m->values, m->points, NULL);
    kp_solver_init(m->solver, KP_MODEL->plan, m->memory->tolerance, m->points);
    return kp_report_warnings(m, 1);
}

fmi2Status kp_do_step(kp_instance *m, double t, double h) {
    if (kp_advance(m, t, h)) return kp_report(m, fmi2Error);
    return KP_MODEL->has_warnings ? kp_report_warnings(m, 0) : fmi2OK;
}
