/* The model's equations in their order: parameters, start, modes, loops, asserts, and the rest. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "instance.h"

/* Changing every wrong mode at once is quick, but can go in circles. One at a time does not, for a
 * network of ideal diodes and resistors. */
#define ROUNDS_AT_ONCE 20
#define ROUNDS_A_MODE 20

static int solve_unknowns(kp_instance *m, const double *x) {
    return KP_MODEL->loop_count && kp_solve_loops(m, KP_MODEL->loops, KP_MODEL->loop_count, x);
}

static void read_switches(kp_instance *m, const double *x) {
    const double *const in[] = {x, m->values};
    double *const out[] = {m->new_modes, m->margins, m->margin_sizes, m->indicators};
    KP_MODEL->switches(in, out, m->work);
}

int kp_watch(kp_instance *m, const double *x) {
    const int failed = solve_unknowns(m, x);
    read_switches(m, x);
    return failed && kp_changed_mode(m) < 0;
}

static int differs(const kp_instance *m, int i) {
    return isfinite(m->new_modes[i]) && m->new_modes[i] != kp_at(m, KP_MODEL->modes)[i];
}

int kp_changed_mode(const kp_instance *m) {
    for (int i = 0; i < KP_MODEL->modes.size; i++)
        if (differs(m, i)) return i;
    return -1;
}

static int solve_start(kp_instance *m, const double *x) {
    const int n = KP_MODEL->states.size;
    kp_call(m, KP_MODEL->guess, x, kp_at(m, KP_MODEL->start_unknowns), NULL);
    const int failed = kp_solve_loops(m, KP_MODEL->start_loops, KP_MODEL->start_loop_count, x);
    const double *const in[] = {x, m->values};
    double *const out[] = {m->points, kp_at(m, KP_MODEL->free), kp_at(m, KP_MODEL->unknowns)};
    KP_MODEL->start(in, out, m->work);
    memcpy(m->values, m->points, (size_t)n * sizeof *x);
    return failed || solve_unknowns(m, x);
}

/* Equations that have no solution under wrong modes may yet show the right ones. */
static int settle(kp_instance *m, const double *x, int (*solve)(kp_instance *, const double *)) {
    const int count = KP_MODEL->modes.size;
    double *modes = kp_at(m, KP_MODEL->modes);
    for (int round = 0;; round++) {
        const int failed = solve(m, x);
        read_switches(m, x);
        const int first = kp_changed_mode(m);
        if (first < 0) return failed;
        if (round > ROUNDS_AT_ONCE + ROUNDS_A_MODE * count)
            return kp_fail(m, "At t = %.9g s neither outcome of the condition at %s is consistent.",
                           *kp_at(m, KP_MODEL->time), KP_MODEL->mode_places[first]);
        for (int i = first; i < (round < ROUNDS_AT_ONCE ? count : first + 1); i++)
            if (differs(m, i)) modes[i] = m->new_modes[i];
    }
}

int kp_settle(kp_instance *m, const double *x) { return settle(m, x, solve_unknowns); }

int kp_initialize(kp_instance *m) {
    kp_call(m, KP_MODEL->calculate, m->values, kp_at(m, KP_MODEL->calculated), NULL);
    memset(kp_at(m, KP_MODEL->modes), 0, (size_t)KP_MODEL->modes.size * sizeof(double));
    return settle(m, m->values, solve_start);
}

int kp_require_finite(kp_instance *m, const double *rates) {
    for (int i = 0; i < KP_MODEL->states.size; i++)
        if (!isfinite(rates[i]))
            return kp_fail(m, "At t = %.9g s the derivative of %s is not finite.",
                           *kp_at(m, KP_MODEL->time),
                           KP_MODEL->variables[KP_MODEL->state_references[i]].name);
    return 0;
}

static int describe(kp_instance *m, const kp_check *check) {
    const double *number = m->verdicts + KP_MODEL->check_count + check->first_number;
    kp_fail(m, "At t = %.9g s the assert at ", *kp_at(m, KP_MODEL->time));
    size_t used = strlen(m->message);
    for (const char *c = check->message; *c && used + 32 < sizeof m->message; c++) {
        if (*c == '\001')
            used += (size_t)snprintf(m->message + used, 32, "%g", *number++);
        else
            m->message[used++] = *c;
    }
    m->message[used] = 0;
    return 1;
}

static void verify(kp_instance *m, const double *x) {
    kp_call(m, KP_MODEL->verify, x, m->verdicts, m->verdicts + KP_MODEL->check_count);
}

int kp_failed_check(kp_instance *m, const double *x, int initial) {
    verify(m, x);
    for (int i = 0; i < KP_MODEL->check_count; i++) {
        const kp_check *check = &KP_MODEL->checks[i];
        if (!m->verdicts[i] && !check->warning && (initial || !check->initial))
            return describe(m, check);
    }
    return 0;
}

static int rates_in_these_modes(kp_instance *m, const double *x, double *rates) {
    double holds;
    if (solve_unknowns(m, x)) return 1;
    kp_call(m, KP_MODEL->dynamics, x, rates, &holds);
    return !holds && kp_failed_check(m, x, 0);
}

int kp_rates(kp_instance *m, const double *x, double *rates) {
    const size_t bytes = (size_t)KP_MODEL->modes.size * sizeof(double);
    if (!bytes) return rates_in_these_modes(m, x, rates);
    if (!rates_in_these_modes(m, x, rates) && !kp_require_finite(m, rates)) return 0;
    /* A branch may be undefined past its condition, where a solver must go to find the event. */
    memcpy(m->kept_modes, kp_at(m, KP_MODEL->modes), bytes);
    const int failed = kp_settle(m, x) || rates_in_these_modes(m, x, rates);
    memcpy(kp_at(m, KP_MODEL->modes), m->kept_modes, bytes);
    return failed;
}

int kp_refresh(kp_instance *m, int wanted) {
    kp_memory *memory = m->memory;
    const double *x = m->values;
    if (memory->fresh & wanted) return 0;
    if (!(memory->fresh & KP_UNKNOWNS)) {
        /* In model exchange the importer says when the modes may change. */
        const int failed = memory->phase & KP_STARTING   ? kp_initialize(m)
                           : m->type == fmi2CoSimulation ? kp_settle(m, x)
                           : wanted == KP_RATES          ? 0
                                                         : solve_unknowns(m, x);
        if (failed) return 1;
        if (wanted != KP_RATES || m->type == fmi2CoSimulation) memory->fresh |= KP_UNKNOWNS;
    }
    if (wanted == KP_OUTPUTS) kp_call(m, KP_MODEL->output, x, kp_at(m, KP_MODEL->outputs), NULL);
    if (wanted == KP_LOCALS) kp_call(m, KP_MODEL->local, x, kp_at(m, KP_MODEL->locals), NULL);
    if (wanted == KP_RATES) {
        double *rates = kp_at(m, KP_MODEL->rates);
        if (KP_MODEL->modes.size) memory->fresh &= ~KP_UNKNOWNS;
        if (kp_rates(m, x, rates) || kp_require_finite(m, rates)) return 1;
    }
    memory->fresh |= wanted;
    return 0;
}

/* Each warning is given once. */
fmi2Status kp_report_warnings(kp_instance *m, int initial) {
    fmi2Status status = fmi2OK;
    if (!KP_MODEL->has_warnings || kp_refresh(m, KP_UNKNOWNS)) return status;
    verify(m, m->values);
    for (int i = 0; i < KP_MODEL->check_count; i++) {
        const kp_check *check = &KP_MODEL->checks[i];
        if (m->verdicts[i] || !check->warning || m->warned[i] || (check->initial && !initial))
            continue;
        m->warned[i] = describe(m, check);
        status = kp_report(m, fmi2Warning);
    }
    return status;
}
