/* A 12 V to 24 V boost converter on a control board
 *
 * Written by kpcosim 0.1.0. boost_board_controller.h says how to call it.
 * The arithmetic is that of the simulation, operation for operation.
 */
#include "boost_board_controller.h"

#include <math.h>

/* The product of two inputs below this does not overflow. */
#define LARGEST_INPUT 1e18f
#define ANY_FINITE ((float)INFINITY)
/* After so many results in a row that are not finite, the memory may be the cause. */
#define MOST_OVERFLOWS 3

/* `in[AT_S]` is a signal before the sample or as it is measured, and `out[AT_S]` is its new value. */
enum {
    AT_W,
    AT_CURRENT_1,
    AT_VOLTAGE_1,
    AT_CURRENT_2,
    AT_VOLTAGE_2,
    AT_CURRENT,
    AT_VOLTAGE,
    AT_VOLTAGE_REFERENCE,
    U,
    SIGNALS
};

/* The memory before the first step. */
static void start_memory(const float *const *in, float *const *out, float *work) {
    (void)in; (void)out; (void)work;
    const float v0 = (in[AT_VOLTAGE_REFERENCE][0]<1e-06f);
    const float v1 = (v0?1e-06f:in[AT_VOLTAGE_REFERENCE][0]);
    const float v2 = (12.0f/v1);
    const float v3 = (1.0f-v2);
    const float v4 = (1.0f<v3);
    const float v5 = (v3<0.0f);
    const float v6 = (!v5);
    const float v7 = (v6?v3:0);
    const float v8 = (v4?1.0f:v7);
    out[AT_W][0] = v8;
    out[AT_CURRENT_1][0] = in[AT_CURRENT][0];
    out[AT_VOLTAGE_1][0] = in[AT_VOLTAGE][0];
    out[AT_CURRENT_2][0] = in[AT_CURRENT][0];
    out[AT_VOLTAGE_2][0] = in[AT_VOLTAGE][0];
}

/* One sample of the law. */
static void apply_law(const float *const *in, float *const *out, float *work) {
    (void)in; (void)out; (void)work;
    const float v0 = (in[AT_VOLTAGE_REFERENCE][0]<1e-06f);
    const float v1 = (v0?1e-06f:in[AT_VOLTAGE_REFERENCE][0]);
    const float v2 = (12.0f/v1);
    const float v3 = (1.0f-v2);
    const float v4 = (in[AT_W][0]-v3);
    const float v5 = (4000.0f*v4);
    const float v6 = (in[AT_CURRENT][0]-in[AT_CURRENT_2][0]);
    const float v7 = (v6/4e-05f);
    const float v8 = (in[AT_VOLTAGE_2][0]+in[AT_VOLTAGE_1][0]);
    const float v9 = (v8/2.0f);
    const float v10 = (v7*v9);
    const float v11 = (in[AT_CURRENT_2][0]+in[AT_CURRENT_1][0]);
    const float v12 = (v11/2.0f);
    const float v13 = (in[AT_VOLTAGE][0]-in[AT_VOLTAGE_2][0]);
    const float v14 = (v13/4e-05f);
    const float v15 = (v12*v14);
    const float v16 = (v10-v15);
    const float v17 = (v5+v16);
    const float v18 = (1.999992e-09f*v17);
    const float v19 = (in[AT_W][0]-v18);
    const float v20 = (1.0f<v19);
    const float v21 = (v19<0.0f);
    const float v22 = (!v21);
    const float v23 = (v22?v19:0);
    const float v24 = (v20?1.0f:v23);
    out[AT_W][0] = v24;
    out[AT_CURRENT_1][0] = in[AT_CURRENT][0];
    out[AT_VOLTAGE_1][0] = in[AT_VOLTAGE][0];
    out[AT_CURRENT_2][0] = in[AT_CURRENT_1][0];
    out[AT_VOLTAGE_2][0] = in[AT_VOLTAGE_1][0];
    out[U][0] = v24;
}

/* In magnitude. A NaN is not. */
static int is_below(const float *values, int count, float bound)
{
    int good = 1;
    for (int i = 0; i < count; i++) good &= -bound < values[i] && values[i] < bound;
    return good;
}

static int inputs_are_good(const boost_board_controller_state *state, const boost_board_controller_samples *samples)
{
    int good = 1;
    (void)state, (void)samples;
    good &= is_below(samples->current, 1, LARGEST_INPUT);
    good &= is_below(samples->voltage, 1, LARGEST_INPUT);
    good &= is_below(state->voltage_reference, 1, LARGEST_INPUT);
    return good;
}

/* Each of these two returns whether its result is finite. */
static int begin(
    boost_board_controller_state *state,
    const boost_board_controller_samples *samples)
{
    const float *in[SIGNALS] = {0};
    float *out[SIGNALS] = {0};
    float work[1];
    int good = 1;

    (void)state, (void)samples;
    in[AT_CURRENT] = samples->current;
    in[AT_VOLTAGE] = samples->voltage;
    in[AT_VOLTAGE_REFERENCE] = state->voltage_reference;
    out[AT_W] = state->w;
    out[AT_CURRENT_1] = state->current_1;
    out[AT_VOLTAGE_1] = state->voltage_1;
    out[AT_CURRENT_2] = state->current_2;
    out[AT_VOLTAGE_2] = state->voltage_2;
    start_memory(in, out, work);
    good &= is_below(state->w, 1, ANY_FINITE);
    good &= is_below(state->current_1, 1, ANY_FINITE);
    good &= is_below(state->voltage_1, 1, ANY_FINITE);
    good &= is_below(state->current_2, 1, ANY_FINITE);
    good &= is_below(state->voltage_2, 1, ANY_FINITE);
    return good;
}

static int advance(
    const boost_board_controller_state *before,
    const boost_board_controller_samples *samples,
    boost_board_controller_state *after)
{
    const float *in[SIGNALS] = {0};
    float *out[SIGNALS] = {0};
    float work[1];
    int good = 1;

    (void)before, (void)samples;
    in[AT_W] = before->w;
    in[AT_CURRENT_1] = before->current_1;
    in[AT_VOLTAGE_1] = before->voltage_1;
    in[AT_CURRENT_2] = before->current_2;
    in[AT_VOLTAGE_2] = before->voltage_2;
    in[AT_VOLTAGE_REFERENCE] = before->voltage_reference;
    in[AT_CURRENT] = samples->current;
    in[AT_VOLTAGE] = samples->voltage;
    out[AT_W] = after->w;
    out[AT_CURRENT_1] = after->current_1;
    out[AT_VOLTAGE_1] = after->voltage_1;
    out[AT_CURRENT_2] = after->current_2;
    out[AT_VOLTAGE_2] = after->voltage_2;
    out[U] = after->held;
    apply_law(in, out, work);
    good &= is_below(after->w, 1, ANY_FINITE);
    good &= is_below(after->current_1, 1, ANY_FINITE);
    good &= is_below(after->voltage_1, 1, ANY_FINITE);
    good &= is_below(after->current_2, 1, ANY_FINITE);
    good &= is_below(after->voltage_2, 1, ANY_FINITE);
    return good & is_below(after->held, BOOST_BOARD_CONTROLLER_SIZE, ANY_FINITE);
}

void boost_board_controller_init(
    boost_board_controller_state *state,
    const boost_board_controller_samples *first,
    const boost_board_controller_real *given_voltage_reference)
{
    const float stated_voltage_reference[1] = {
24.0f,
    };
    const float first_u[1] = {
0.5f,
    };
    boost_board_controller_state fresh = {0};

    if (!given_voltage_reference) given_voltage_reference = stated_voltage_reference;
    for (int i = 0; i < 1; i++) fresh.voltage_reference[i] = given_voltage_reference[i];
    for (int i = 0; i < BOOST_BOARD_CONTROLLER_SIZE; i++) fresh.held[i] = first_u[i];
    *state = fresh;
    if (inputs_are_good(&fresh, first) && begin(&fresh, first)) {
        *state = fresh;
        state->started = 1;
    }
    state->fault = !state->started;
}

void boost_board_controller_step(
    boost_board_controller_state *state,
    const boost_board_controller_samples *samples,
    boost_board_controller_real u[BOOST_BOARD_CONTROLLER_SIZE])
{
    boost_board_controller_state after = *state;
    int good = 0;

    if (inputs_are_good(state, samples)) {
        good = state->started && advance(state, samples, &after);
        if (!good && state->overflows < MOST_OVERFLOWS) state->overflows++;
        if (!good && (!state->started || state->overflows == MOST_OVERFLOWS)) {
            boost_board_controller_state fresh = *state;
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
    for (int i = 0; i < BOOST_BOARD_CONTROLLER_SIZE; i++) u[i] = state->held[i];
}
