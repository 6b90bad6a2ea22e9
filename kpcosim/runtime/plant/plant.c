/* The plant as a kind of FMU: its memory, its start and its end. */
#include <stdlib.h>
#include <string.h>

#include "instance.h"

#define DEFAULT_TOLERANCE 1e-8

static size_t value_count(void) { return (size_t)(KP_MODEL->locals.first + KP_MODEL->locals.size); }

typedef struct {
    double **start;
    size_t size;
} part;

static size_t total(const part *parts, size_t count) {
    size_t sum = 0;
    for (size_t i = 0; i < count; i++) sum += parts[i].size;
    return sum;
}

/* Returns what is left of the block. */
static double *share_out(double *block, const part *parts, size_t count) {
    for (size_t i = 0; i < count; i++) {
        *parts[i].start = block;
        block += parts[i].size;
    }
    return block;
}

int kp_allocate(kp_instance *m) {
    const kp_model *model = KP_MODEL;
    const size_t inputs = (size_t)model->inputs.size;
    const size_t checks = (size_t)model->check_count;
    const size_t modes = (size_t)model->modes.size;
    const size_t margins = (size_t)model->margin_count;
    const size_t unknowns = (size_t)(model->unknowns.size + model->start_unknowns.size);
    const size_t values = value_count();
    const size_t delays = (size_t)model->delayed.size;
    const size_t drivers = (size_t)kp_driver_count();
    const size_t previewed = values + unknowns + drivers + 2 * delays;
    const part remembered[] = {{&m->values, values},
                               {&m->guesses, unknowns},
                               {&m->drivers, drivers},
                               {&m->breaks, 2 * delays},
                               {&m->snapshot, kp_has_memory() ? previewed : 0},
                               {&m->input_rates, KP_INPUT_ORDERS * inputs},
                               {&m->notified, checks},
                               {&m->lags, 3 * delays},
                               {&m->series_work, model->series ? model->series->work_size : 0}};
    const part scratch[] = {{&m->work, (size_t)model->work_size},
                            {&m->newton, kp_newton_size()},
                            {&m->path, kp_path_size()},
                            {&m->changes, values},
                            {&m->results, values},
                            {&m->verdicts, checks + (size_t)model->number_count},
                            {&m->step_inputs, inputs},
                            {&m->kept_modes, modes + (size_t)model->discrete.size},
                            {&m->points, kp_points_size()},
                            {&m->new_modes, modes},
                            {&m->margins, margins},
                            {&m->margin_sizes, margins},
                            {&m->indicators, margins}};
    const size_t kept = sizeof remembered / sizeof(part);
    const size_t others = sizeof scratch / sizeof(part);
    m->memory_bytes = sizeof(kp_memory) + total(remembered, kept) * sizeof(double) +
                      kp_solver_bytes(model->plan);
    m->memory = malloc(m->memory_bytes);
    m->work = calloc(total(scratch, others), sizeof(double));
    if (!m->memory || !m->work) return 1;
    m->solver = (kp_solver *)share_out(m->memory->data, remembered, kept);
    m->nominals = kp_solver_nominals(m->solver);
    share_out(m->work, scratch, others);
    return 0;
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
    const int moments = KP_CHECK_ALWAYS | KP_CHECK_INITIAL | KP_CHECK_EVENT;
    if (kp_refresh(m, KP_UNKNOWNS) || kp_review(m, m->values, moments, 1) ||
        kp_refresh(m, KP_RATES) || kp_record(m, 0))
        return kp_status(m, 1);
    kp_call(m, KP_MODEL->nominals, m->values, m->points, NULL);
    kp_solver_init(m->solver, KP_MODEL->plan, m->memory->tolerance, m->points);
    kp_end_pass(m);
    kp_flags(m)[KP_INITIAL] = 0;
    m->memory->fresh = 0;
    m->memory->next_time = KP_MODEL->has_events ? *kp_time(m) : INFINITY;
    return kp_status(m, 0);
}

fmi2Status kp_end(kp_instance *m) {
    if (!KP_MODEL->has_terminal) return fmi2OK;
    kp_take_back(m);
    kp_flags(m)[KP_TERMINAL] = 1;
    int failed = m->memory->phase == KP_CONTINUOUS ? kp_arrive(m) : 0;
    if (!failed) failed = kp_event(m);
    m->memory->jumped = 0;
    return kp_status(m, failed || kp_refresh(m, KP_RATES));
}
