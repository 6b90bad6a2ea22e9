/* The model at one instant: its loops, the modes that agree with them, and its rates. */
#include <string.h>

#include "instance.h"

/* Changing every wrong mode at once is quick, but can go in circles. One at a time does not, for a
 * network of ideal diodes and resistors. */
#define ROUNDS_AT_ONCE 20
#define ROUNDS_A_MODE 20
/* Most events are over within these rounds, so no circle is looked for before. */
#define QUICK_ROUNDS 4
/* Of a margin's size: for a switch that chatters in round-off, and for two tries at a knee. */
#define NOISE_SLACK 1e-13
#define NARROW_SLACK 1e-11
#define WIDE_SLACK 1e-8
/* Of the way from the simplified equations to the actual ones. */
#define FIRST_HOMOTOPY_STRIDE 0.125
#define LEAST_HOMOTOPY_STRIDE 1e-3

/* The modes and the discrete values. */
static size_t settled_bytes(void) {
    return (size_t)(KP_MODEL->modes.size + KP_MODEL->discrete.size) * sizeof(double);
}

static void keep_modes(kp_instance *m) {
    memcpy(m->kept_modes, kp_at(m, KP_MODEL->modes), settled_bytes());
}

int kp_solve(kp_instance *m, const double *x) {
    if (KP_MODEL->delayed.size && !kp_flags(m)[KP_INITIAL]) kp_look_back(m, x);
    if (!KP_MODEL->loop_count) return 0;
    return kp_solve_loops(m, KP_MODEL->loops, KP_MODEL->loop_count, x);
}

void kp_accept(kp_instance *m) {
    const int count = KP_MODEL->unknowns.size + KP_MODEL->start_unknowns.size;
    const double *unknowns = kp_at(m, KP_MODEL->unknowns);
    for (int i = 0; i < count; i++)
        if (isfinite(unknowns[i])) m->guesses[i] = unknowns[i];
    kp_copy_drivers(m, m->drivers);
}

int kp_changed_mode(kp_instance *m, const double *x, int count) {
    const double *const in[] = {x, m->values};
    double *const out[] = {m->new_modes, m->margins, m->margin_sizes, m->indicators};
    const double *modes = kp_at(m, KP_MODEL->modes);
    int first = -1;
    if (count) KP_MODEL->switches(in, out, m->work);
    for (int i = count - 1; i >= 0; i--) {
        if (!isfinite(m->new_modes[i])) m->new_modes[i] = modes[i];
        if (m->new_modes[i] != modes[i]) first = i;
    }
    return first;
}

int kp_watch(kp_instance *m, const double *x, int *changed) {
    const int failed = kp_solve_on_path(m);
    *changed = kp_changed_mode(m, x, KP_MODEL->watched_count);
    return failed && *changed < 0;
}

/* Gives the discrete variables their next values, and returns the first that has changed, or -1. */
static int update(kp_instance *m, const double *x) {
    if (!KP_MODEL->discrete.size || kp_flags(m)[KP_INITIAL]) return -1;
    kp_call(m, KP_MODEL->update, x, m->results, NULL);
    return kp_take_over(kp_at(m, KP_MODEL->discrete), m->results, KP_MODEL->discrete.size);
}

static int solve_start(kp_instance *m, const double *x) {
    const kp_model *model = KP_MODEL;
    const kp_span spans[] = {model->states,   model->free,    model->discrete,
                             model->previous, model->delayed, model->unknowns};
    enum { SPANS = sizeof spans / sizeof *spans };
    const int failed = kp_solve_loops(m, model->start_loops, model->start_loop_count, x);
    const double *const in[] = {x, m->values};
    double *out[SPANS];
    for (int i = 0; i < SPANS; i++) out[i] = m->results + spans[i].first;
    memcpy(kp_at(m, model->unknowns), m->guesses, (size_t)model->unknowns.size * sizeof *x);
    model->start(in, out, m->work);
    for (int i = 0; i < SPANS; i++) kp_take_over(kp_at(m, spans[i]), out[i], spans[i].size);
    if (!failed) kp_take_over(m->guesses, kp_at(m, model->unknowns), model->unknowns.size);
    return failed || kp_solve(m, x);
}

/* FNV-1a, by which an iteration knows where it has been. */
static unsigned long long fingerprint(const kp_instance *m) {
    const unsigned char *bytes = (const unsigned char *)kp_at(m, KP_MODEL->modes);
    unsigned long long hash = 0xcbf29ce484222325;
    for (size_t i = 0; i < settled_bytes(); i++) hash = (hash ^ bytes[i]) * 0x100000001b3;
    return hash;
}

/* Names a mode, or else a discrete variable. */
static int fail_inconsistent(kp_instance *m, int mode, int variable) {
    if (mode < 0)
        return kp_fail(m, "At t = %.9g s no value of %s is consistent.", *kp_time(m),
                       KP_MODEL->discrete_names[variable]);
    return kp_fail(m, "At t = %.9g s no value of the condition at %s is consistent.", *kp_time(m),
                   KP_MODEL->mode_places[mode]);
}

/* Changes up to `most` modes in each round. If that goes in circles, `stuck` is the first mode that
 * takes part. Equations that have no solution under wrong modes may yet show the right ones. */
static int iterate_by(kp_instance *m, const double *x, int most, int rounds, int *stuck) {
    const int count = KP_MODEL->modes.size;
    unsigned long long mark = 0;
    int first = count;
    for (int round = 0;; round++) {
        const int failed = kp_flags(m)[KP_INITIAL] ? solve_start(m, x) : kp_solve(m, x);
        const int variable = failed ? -1 : update(m, x);
        const int mode = variable < 0 ? kp_changed_mode(m, x, count) : -1;
        if (variable < 0 && mode < 0) return failed;
        if (mode >= 0) {
            const int taken = count - mode < most ? count - mode : most;
            kp_take_over(kp_at(m, KP_MODEL->modes) + mode, m->new_modes + mode, taken);
            update(m, x);
            if (mode < first) first = mode;
        }
        if (round < QUICK_ROUNDS) continue;
        if (fingerprint(m) == mark || round > rounds + 2 * KP_MODEL->discrete.size) {
            *stuck = first;
            return fail_inconsistent(m, mode, variable);
        }
        const int is_power_of_two = !(round & (round - 1));
        if (is_power_of_two) { /* Brent's way to find a cycle of any length */
            mark = fingerprint(m);
            first = count;
        }
    }
}

static int iterate(kp_instance *m, const double *x, int *stuck) {
    const int count = KP_MODEL->modes.size;
    *stuck = -1;
    const int failed = iterate_by(m, x, count, ROUNDS_AT_ONCE, stuck);
    if (*stuck < 0) return failed;
    *stuck = -1;
    return iterate_by(m, x, 1, ROUNDS_AT_ONCE + ROUNDS_A_MODE * count, stuck);
}

/* Goes back to the kept modes, with one of them the other way unless `flipped` is -1. */
static int try_again(kp_instance *m, const double *x, double slack, int flipped, int *stuck) {
    double *modes = kp_at(m, KP_MODEL->modes);
    memcpy(modes, m->kept_modes, settled_bytes());
    kp_flags(m)[KP_SLACK] = slack;
    if (flipped >= 0) {
        modes[flipped] = !modes[flipped];
        update(m, x);
    }
    return iterate(m, x, stuck);
}

/* Positive feedback leads away from the modes that hold, and a short circuit shows no way at all.
 * So each mode is tried the other way, and what lets more of them settle is kept. */
static int search(kp_instance *m, const double *x, int stuck) {
    keep_modes(m);
    for (int i = 0; i < KP_MODEL->watched_count; i++) {
        int later;
        if (!try_again(m, x, 0, i, &later)) return 0;
        if (later > stuck) {
            keep_modes(m);
            stuck = later;
            i = -1; /* and each is tried again from here */
        }
    }
    return 1;
}

/* At a diode's knee, round-off can speak against both modes. They are then given some slack. */
static int settle_by_other_means(kp_instance *m, const double *x) {
    int stuck;
    if (!KP_MODEL->watched_count) return 1;
    if (!try_again(m, x, NARROW_SLACK, -1, &stuck)) return 0;
    if (!search(m, x, stuck)) return 0;
    return try_again(m, x, WIDE_SLACK, -1, &stuck);
}

int kp_settle(kp_instance *m, const double *x) {
    int stuck;
    keep_modes(m);
    kp_flags(m)[KP_SLACK] = m->memory->chatter > KP_NOISE_EVENTS ? NOISE_SLACK : 0;
    if (iterate(m, x, &stuck) && settle_by_other_means(m, x)) return 1;
    kp_accept(m);
    return 0;
}

/* From the simplified equations to the actual ones, each solution being the next guess. */
static void follow_homotopy(kp_instance *m) {
    double *share = kp_flags(m) + KP_HOMOTOPY;
    double reached = 0;
    double stride = FIRST_HOMOTOPY_STRIDE;
    *share = 0;
    if (kp_settle(m, m->values)) return;
    while (reached + stride < 1 && stride > LEAST_HOMOTOPY_STRIDE) {
        *share = reached + stride;
        if (kp_settle(m, m->values))
            stride /= 2;
        else
            reached = *share;
    }
}

int kp_initialize(kp_instance *m) {
    double *modes = kp_at(m, KP_MODEL->modes);
    kp_flags(m)[KP_INITIAL] = 1;
    kp_flags(m)[KP_HOMOTOPY] = 1;
    kp_call(m, KP_MODEL->calculate, m->values, kp_at(m, KP_MODEL->calculated), NULL);
    kp_call(m, KP_MODEL->guess, m->values, m->guesses, m->new_modes);
    for (int i = 0; i < KP_MODEL->modes.size; i++)
        modes[i] = isfinite(m->new_modes[i]) ? m->new_modes[i] : 0;
    if (KP_MODEL->has_homotopy) follow_homotopy(m);
    kp_flags(m)[KP_HOMOTOPY] = 1;
    return kp_settle(m, m->values);
}

int kp_require_finite(kp_instance *m, const double *rates) {
    for (int i = 0; i < KP_MODEL->states.size; i++)
        if (!isfinite(rates[i]))
            return kp_fail(m, "At t = %.9g s the derivative of %s is not finite.", *kp_time(m),
                           KP_MODEL->variables[KP_MODEL->state_references[i]].name);
    return 0;
}

static int rates_in_these_modes(kp_instance *m, const double *x, double *rates) {
    double holds;
    if (kp_solve(m, x)) return 1;
    kp_call(m, KP_MODEL->dynamics, x, rates, &holds);
    return holds ? 0 : kp_review(m, x, KP_CHECK_ALWAYS, 0);
}

int kp_rates(kp_instance *m, const double *x, double *rates) {
    if (!KP_MODEL->watched_count || kp_flags(m)[KP_INITIAL])
        return rates_in_these_modes(m, x, rates);
    if (!rates_in_these_modes(m, x, rates) && !kp_require_finite(m, rates)) return 0;
    /* A branch may be undefined past its condition, where a solver must go to find the event. */
    keep_modes(m);
    int stuck;
    const int failed = iterate(m, x, &stuck) || rates_in_these_modes(m, x, rates);
    memcpy(kp_at(m, KP_MODEL->modes), m->kept_modes, settled_bytes());
    return failed;
}
