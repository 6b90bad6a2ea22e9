/* Node 2 of: Two buck converters share a load over a slow link
 *
 * Written by kpcosim 0.1.0. slow_links_controller_node2.h says how to call it.
 * The arithmetic is that of the simulation, operation for operation.
 */
#include "slow_links_controller_node2.h"

#include <math.h>

/* The product of two inputs below this does not overflow. */
#define LARGEST_INPUT 1e150
#define ANY_FINITE ((double)INFINITY)
/* After so many results in a row that are not finite, the memory may be the cause. */
#define MOST_OVERFLOWS 3

/* `in[AT_S]` is a signal before the sample or as it is measured, and `out[AT_S]` is its new value. */
enum {
    AT_XI,
    AT_RHO,
    AT_LINK_SENT,
    AT_LINK_HELD,
    AT_LINK_OWED,
    AT_CURRENT_1,
    AT_CURRENT_2,
    AT_CURRENT,
    AT_VOLTAGE_REFERENCE,
    AT_LINK_UP,
    U,
    SIGNALS
};

/* The memory before the first step. */
static void start_memory(const double *const *in, double *const *out, double *work) {
    (void)in; (void)out; (void)work;
    out[AT_XI][0] = 0.06636064265042303;
    out[AT_RHO][0] = in[AT_CURRENT][0];
    out[AT_LINK_SENT][0] = 0.0;
    out[AT_LINK_HELD][0] = 0.0;
    out[AT_LINK_OWED][0] = 0.0;
    out[AT_CURRENT_1][0] = in[AT_CURRENT][0];
    out[AT_CURRENT_2][0] = in[AT_CURRENT][0];
}

/* One sample of the law. */
static void apply_law(const double *const *in, double *const *out, double *work) {
    (void)in; (void)out; (void)work;
    const double v0 = (in[AT_LINK_HELD][0]+in[AT_LINK_OWED][0]);
    const double v1 = (0.0001*v0);
    const double v2 = (in[AT_XI][0]-v1);
    const double v3 = (in[AT_LINK_UP][0]*v2);
    const double v5 = (2.0*in[AT_CURRENT_1][0]);
    const double v6 = (in[AT_CURRENT_2][0]+v5);
    const double v7 = (v6+in[AT_CURRENT][0]);
    const double v8 = (v7/4.0);
    const double v9 = (v8-in[AT_RHO][0]);
    const double v10 = (0.0019980019980019984*v9);
    const double v11 = (in[AT_RHO][0]+v10);
    const double v18 = (in[AT_LINK_UP][0]*v3);
    const double v19 = (4.0*v18);
    const double v20 = (in[AT_CURRENT_1][0]+in[AT_CURRENT][0]);
    const double v21 = (v20/2.0);
    const double v22 = (v21-v11);
    const double v23 = (1.5*v22);
    const double v24 = (v19-v23);
    const double v25 = (0.3*in[AT_CURRENT][0]);
    const double v26 = (in[AT_VOLTAGE_REFERENCE][0]+v25);
    const double v27 = (v24+v26);
    out[AT_XI][0] = v3;
    out[AT_RHO][0] = v11;
    out[AT_LINK_SENT][0] = v7;
    out[AT_LINK_HELD][0] = in[AT_LINK_HELD][0];
    out[AT_LINK_OWED][0] = 0.0;
    out[AT_CURRENT_1][0] = in[AT_CURRENT][0];
    out[AT_CURRENT_2][0] = in[AT_CURRENT_1][0];
    out[U][0] = v27;
}

/* In magnitude. A NaN is not. */
static int is_below(const double *values, int count, double bound)
{
    int good = 1;
    for (int i = 0; i < count; i++) good &= -bound < values[i] && values[i] < bound;
    return good;
}

static int inputs_are_good(const slow_links_controller_node2_state *state, const slow_links_controller_node2_samples *samples)
{
    int good = 1;
    (void)state, (void)samples;
    good &= is_below(samples->current, 1, LARGEST_INPUT);
    good &= is_below(state->voltage_reference, 1, LARGEST_INPUT);
    good &= is_below(state->link_up, 1, LARGEST_INPUT);
    return good;
}

/* Each of these two returns whether its result is finite. */
static int begin(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *samples)
{
    const double *in[SIGNALS] = {0};
    double *out[SIGNALS] = {0};
    double work[1];
    int good = 1;

    (void)state, (void)samples;
    in[AT_CURRENT] = samples->current;
    in[AT_VOLTAGE_REFERENCE] = state->voltage_reference;
    in[AT_LINK_UP] = state->link_up;
    out[AT_XI] = state->xi;
    out[AT_RHO] = state->rho;
    out[AT_LINK_SENT] = state->link_sent;
    out[AT_LINK_HELD] = state->link_held;
    out[AT_LINK_OWED] = state->link_owed;
    out[AT_CURRENT_1] = state->current_1;
    out[AT_CURRENT_2] = state->current_2;
    start_memory(in, out, work);
    good &= is_below(state->xi, 1, ANY_FINITE);
    good &= is_below(state->rho, 1, ANY_FINITE);
    good &= is_below(state->link_sent, 1, ANY_FINITE);
    good &= is_below(state->link_held, 1, ANY_FINITE);
    good &= is_below(state->link_owed, 1, ANY_FINITE);
    good &= is_below(state->current_1, 1, ANY_FINITE);
    good &= is_below(state->current_2, 1, ANY_FINITE);
    return good;
}

static int advance(
    const slow_links_controller_node2_state *before,
    const slow_links_controller_node2_samples *samples,
    slow_links_controller_node2_state *after)
{
    const double *in[SIGNALS] = {0};
    double *out[SIGNALS] = {0};
    double work[1];
    int good = 1;

    (void)before, (void)samples;
    in[AT_XI] = before->xi;
    in[AT_RHO] = before->rho;
    in[AT_LINK_SENT] = before->link_sent;
    in[AT_LINK_HELD] = before->link_held;
    in[AT_LINK_OWED] = before->link_owed;
    in[AT_CURRENT_1] = before->current_1;
    in[AT_CURRENT_2] = before->current_2;
    in[AT_VOLTAGE_REFERENCE] = before->voltage_reference;
    in[AT_LINK_UP] = before->link_up;
    in[AT_CURRENT] = samples->current;
    out[AT_XI] = after->xi;
    out[AT_RHO] = after->rho;
    out[AT_LINK_SENT] = after->link_sent;
    out[AT_LINK_HELD] = after->link_held;
    out[AT_LINK_OWED] = after->link_owed;
    out[AT_CURRENT_1] = after->current_1;
    out[AT_CURRENT_2] = after->current_2;
    out[U] = after->held;
    apply_law(in, out, work);
    good &= is_below(after->xi, 1, ANY_FINITE);
    good &= is_below(after->rho, 1, ANY_FINITE);
    good &= is_below(after->link_sent, 1, ANY_FINITE);
    good &= is_below(after->link_held, 1, ANY_FINITE);
    good &= is_below(after->link_owed, 1, ANY_FINITE);
    good &= is_below(after->current_1, 1, ANY_FINITE);
    good &= is_below(after->current_2, 1, ANY_FINITE);
    return good & is_below(after->held, SLOW_LINKS_CONTROLLER_NODE2_SIZE, ANY_FINITE);
}

void slow_links_controller_node2_init(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *first,
    const slow_links_controller_node2_real *given_voltage_reference,
    const slow_links_controller_node2_real *given_link_up)
{
    const double stated_voltage_reference[1] = {
380.0,
    };
    const double stated_link_up[1] = {
1.0,
    };
    const double first_u[1] = {
387.1038499151781,
    };
    slow_links_controller_node2_state fresh = {0};

    if (!given_voltage_reference) given_voltage_reference = stated_voltage_reference;
    for (int i = 0; i < 1; i++) fresh.voltage_reference[i] = given_voltage_reference[i];
    if (!given_link_up) given_link_up = stated_link_up;
    for (int i = 0; i < 1; i++) fresh.link_up[i] = given_link_up[i];
    for (int i = 0; i < SLOW_LINKS_CONTROLLER_NODE2_SIZE; i++) fresh.held[i] = first_u[i];
    *state = fresh;
    if (inputs_are_good(&fresh, first) && begin(&fresh, first)) {
        *state = fresh;
        state->started = 1;
    }
    state->fault = !state->started;
}

int slow_links_controller_node2_send(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *samples,
    unsigned long sequence,
    slow_links_controller_message *message)
{
    const unsigned long slot = sequence % SLOW_LINKS_CONTROLLER_MESSAGE_KEPT;
    slow_links_controller_node2_state after = *state;
    const int good = state->started && inputs_are_good(state, samples) && advance(state, samples, &after);

    message->sender = SLOW_LINKS_CONTROLLER_NODE2_NODE;
    message->sequence = state->sent[slot].sequence = sequence;
    message->value = state->sent[slot].value = after.link_sent[0];
    for (int i = 0; i < SLOW_LINKS_CONTROLLER_NODE2_LINKS; i++) state->sent[slot].open[i] = good && state->link_up[i] != 0;
    return good;
}

int slow_links_controller_node2_receive(slow_links_controller_node2_state *state, const slow_links_controller_message *message)
{
    const int neighbour[SLOW_LINKS_CONTROLLER_NODE2_LINKS] = SLOW_LINKS_CONTROLLER_NODE2_NEIGHBOURS;
    /* A link's difference is its second node's value less its first's. */
    const double sign[SLOW_LINKS_CONTROLLER_NODE2_LINKS] = {-1};
    const unsigned long slot = message->sequence % SLOW_LINKS_CONTROLLER_MESSAGE_KEPT;
    int used = 0;

    if (state->sent[slot].sequence != message->sequence) return 0;
    if (!is_below(&message->value, 1, LARGEST_INPUT)) return 0;
    for (int i = 0; i < SLOW_LINKS_CONTROLLER_NODE2_LINKS; i++) {
        if (neighbour[i] != message->sender || !state->sent[slot].open[i]) continue;
        state->link_held[i] = sign[i] * (message->value - state->sent[slot].value);
        state->sent[slot].open[i] = 0;
        used = 1;
    }
    return used;
}

/* What the links need at each sample, also at one that the law could not use. */
static void tend_links(slow_links_controller_node2_state *state)
{
    for (int i = 0; i < SLOW_LINKS_CONTROLLER_NODE2_LINKS; i++) {
        /* The other end has gone on adding to its integral, so this one catches up later. */
        if (state->fault) state->link_owed[i] += state->link_held[i];
        if (state->link_up[i] != 0) continue;
        state->link_held[i] = state->link_owed[i] = 0;
        for (int slot = 0; slot < SLOW_LINKS_CONTROLLER_MESSAGE_KEPT; slot++) state->sent[slot].open[i] = 0;
    }
}

void slow_links_controller_node2_step(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *samples,
    slow_links_controller_node2_real u[SLOW_LINKS_CONTROLLER_NODE2_SIZE])
{
    slow_links_controller_node2_state after = *state;
    int good = 0;

    if (inputs_are_good(state, samples)) {
        good = state->started && advance(state, samples, &after);
        if (!good && state->overflows < MOST_OVERFLOWS) state->overflows++;
        if (!good && (!state->started || state->overflows == MOST_OVERFLOWS)) {
            slow_links_controller_node2_state fresh = *state;
            good = begin(&fresh, samples) && advance(&fresh, samples, &after);
        }
    }
    if (good) {
        *state = after;
        state->started = 1;
        state->overflows = 0;
    }
    state->fault = !good;
    state->fault_count += !good;
    tend_links(state);
    for (int i = 0; i < SLOW_LINKS_CONTROLLER_NODE2_SIZE; i++) u[i] = state->held[i];
}
