/* Events, and the values that an importer reads. */
#include <float.h>
#include <string.h>

#include "instance.h"

#define MAX_PASSES 1000 /* of one event iteration */
/* So many events in a row, each within this many seconds of the last, are chatter. */
#define CHATTER_EVENTS 1000
#define CHATTER_GAP 1e-9
#define SLACK_CHATTER_GAP 1e-6 /* a slack spaces the events out */

static size_t snapshot_bytes(const kp_instance *m) {
    return (size_t)(m->snapshot - m->values) * sizeof(double);
}

/* Sets `pre` of the continuous variables. */
static void keep_left_limits(kp_instance *m) {
    const int first = KP_MODEL->discrete_previous;
    const int count = KP_MODEL->previous.size;
    if (first == count) return;
    kp_call(m, KP_MODEL->remember, m->values, m->results, m->results + count);
    kp_take_over(kp_at(m, KP_MODEL->previous) + first, m->results + first, count - first);
}

int kp_record(kp_instance *m, int after_event) {
    double *rates = kp_at(m, KP_MODEL->rates);
    if (!KP_MODEL->delayed.size) return 0;
    return kp_rates(m, m->values, rates) || kp_add_row(m, rates, after_event);
}

int kp_arrive(kp_instance *m) {
    const int needed = KP_MODEL->discrete_previous < KP_MODEL->previous.size || KP_MODEL->iterates;
    if (needed && !kp_solve_on_path(m)) kp_accept(m); /* a failure may be past an event */
    keep_left_limits(m);
    return kp_record(m, 0);
}

int kp_end_pass(kp_instance *m) {
    const int count = KP_MODEL->previous.size;
    if (!count) return 0;
    kp_call(m, KP_MODEL->remember, m->values, m->results, m->results + count);
    const int first = kp_take_over(kp_at(m, KP_MODEL->previous), m->results, count);
    const int moved = kp_take_over(m->values, m->results + count, KP_MODEL->states.size) >= 0;
    if (moved && !kp_solve(m, m->values)) keep_left_limits(m);
    if (moved) m->reinitialized = 1;
    return moved || (first >= 0 && first < KP_MODEL->discrete_previous);
}

/* Modelica's event iteration. A final one goes on to the modes that hold just after the instant. */
static int iterate(kp_instance *m, int final) {
    const kp_model *model = KP_MODEL;
    double *after = kp_flags(m) + KP_AFTER;
    if (model->delayed.size) kp_pass_breaks(m);
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        if (kp_settle(m, m->values)) return 1;
        if (model->has_event_checks && kp_review(m, m->values, KP_CHECK_EVENT, final)) return 1;
        if (kp_end_pass(m)) continue;
        if (!final || *after || model->watched_count == model->modes.size) return 0;
        *after = 1;
        if (kp_changed_mode(m, m->values, model->modes.size) < 0) return 0;
    }
    return kp_fail(m, "At t = %.9g s the discrete variables keep changing: each new value of `pre` "
                      "leads to another.", *kp_time(m));
}

static void schedule(kp_instance *m) {
    const double now = *kp_time(m);
    double next = INFINITY;
    if (KP_MODEL->schedule) kp_call(m, KP_MODEL->schedule, m->values, &next, NULL);
    if (KP_MODEL->delayed.size) next = fmin(next, kp_next_break(m));
    m->memory->next_time = next > now ? next : now + 4 * DBL_EPSILON * fabs(now) + DBL_MIN;
}

static int require_finite_values(kp_instance *m) {
    for (int i = 0; i < KP_MODEL->discrete.size; i++)
        if (isnan(kp_at(m, KP_MODEL->discrete)[i]))
            return kp_fail(m, "At t = %.9g s %s is not a number.", *kp_time(m),
                           KP_MODEL->discrete_names[i]);
    return 0;
}

int kp_chatters(kp_instance *m, int is_timed) {
    kp_memory *memory = m->memory;
    double gap = CHATTER_GAP;
    if (is_timed) gap = 16 * DBL_EPSILON * fabs(*kp_time(m));
    else if (memory->chatter > KP_NOISE_EVENTS) gap = SLACK_CHATTER_GAP;
    memory->chatter = *kp_time(m) - memory->last_event <= gap ? memory->chatter + 1 : 0;
    memory->last_event = *kp_time(m);
    return memory->chatter > CHATTER_EVENTS;
}

int kp_event(kp_instance *m) {
    const int failed = iterate(m, 1);
    kp_flags(m)[KP_AFTER] = 0;
    m->memory->fresh = 0;
    if (failed || require_finite_values(m) || kp_record(m, 1)) return 1;
    schedule(m);
    return KP_MODEL->has_notices ? kp_review(m, m->values, KP_CHECK_ALWAYS, 1) : 0;
}

int kp_event_is_pending(const kp_instance *m) {
    return KP_MODEL->has_events && (m->memory->jumped || *kp_time(m) >= m->memory->next_time);
}

void kp_take_back(kp_instance *m) {
    const kp_span inputs = KP_MODEL->inputs;
    if (!m->memory->previewed) return;
    memcpy(m->snapshot + inputs.first, kp_at(m, inputs), (size_t)inputs.size * sizeof(double));
    memcpy(m->values, m->snapshot, snapshot_bytes(m));
    m->memory->previewed = 0;
}

/* An event between two steps of co-simulation belongs to the second, so that it sees that step's
 * inputs. Values that are read before then show its outcome, and leave no trace. */
static int preview(kp_instance *m) {
    kp_take_back(m);
    if (kp_has_memory()) memcpy(m->snapshot, m->values, snapshot_bytes(m));
    m->memory->previewed = kp_has_memory();
    return iterate(m, 0);
}

static int find_unknowns(kp_instance *m, int wanted) {
    if (m->memory->phase & KP_STARTING) return kp_initialize(m);
    if (m->fmi.type == fmi2CoSimulation)
        return kp_event_is_pending(m) ? preview(m) : kp_solve_on_path(m);
    /* In model exchange the importer says when there is an event, and kp_rates solves for itself.
     */
    return wanted == KP_RATES ? 0 : kp_solve_on_path(m);
}

int kp_refresh(kp_instance *m, int wanted) {
    kp_memory *memory = m->memory;
    const double *x = m->values;
    if (memory->fresh & wanted) return 0;
    if (!(memory->fresh & KP_UNKNOWNS)) {
        if (find_unknowns(m, wanted)) return 1;
        if (wanted != KP_RATES || m->fmi.type == fmi2CoSimulation) memory->fresh |= KP_UNKNOWNS;
    }
    if (wanted == KP_OUTPUTS) kp_call(m, KP_MODEL->output, x, kp_at(m, KP_MODEL->outputs), NULL);
    if (wanted == KP_LOCALS) kp_call(m, KP_MODEL->local, x, kp_at(m, KP_MODEL->locals), NULL);
    if (wanted == KP_RATES) {
        double *rates = kp_at(m, KP_MODEL->rates);
        if (KP_MODEL->watched_count || KP_MODEL->iterates) memory->fresh &= ~KP_UNKNOWNS;
        if (kp_rates(m, x, rates) || kp_require_finite(m, rates)) return 1;
    }
    memory->fresh |= wanted;
    return 0;
}
