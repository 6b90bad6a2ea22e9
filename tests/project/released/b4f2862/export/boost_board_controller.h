/* A 12 V to 24 V boost converter on a control board
 *
 * Written by kpcosim 0.1.0 from the controller that it simulates. The values below are
 * built into the code: to change one, change the scenario and export again.
 *
 *     controller.kind = "stabilizing"
 *     controller.realization = "shifted"
 *     controller.voltage_reference = 24.0
 *     controller.K1 = 10000.0
 *     controller.K2 = 4000.0
 *     sampling.period = 2e-05
 *
 * Call init once with the first samples. Then call step with those same samples, and with each
 * later set, one period apart. Apply its u from that sample until the next.
 *
 *     boost_board_controller_init(&state, &samples, 0);
 *     for (;;) {
 *         boost_board_controller_step(&state, &samples, u);
 *         ... apply u, wait for the period to end, fill samples ...
 *     }
 *
 * A sample or a reference that is NaN, infinite or absurdly large is not used, nor is a result that
 * is not finite. Then u and the memory stay as they were, and `fault` is 1. Control resumes with
 * the next good sample. How long a fault may last is for you to decide. Do not compile with
 * -ffast-math or -ffinite-math-only, which remove these checks.
 *
 * Values are in SI units, and element 0 is the scenario's element 1. All memory is in the state
 * or on the stack, so controllers with states of their own may run side by side.
 */
#ifndef BOOST_BOARD_CONTROLLER_H
#define BOOST_BOARD_CONTROLLER_H

#ifdef __cplusplus
extern "C" {
#endif

#define BOOST_BOARD_CONTROLLER_PERIOD 2e-05f /* seconds; the law holds for this period only */
#define BOOST_BOARD_CONTROLLER_SIZE 1 /* the length of u */

typedef float boost_board_controller_real;

/* What is measured at each sample. */
typedef struct {
    boost_board_controller_real current[1]; /* converter current (A) */
    boost_board_controller_real voltage[1]; /* node voltage (V) */
} boost_board_controller_samples;

typedef struct {
    /* Yours to change between two steps. */
    boost_board_controller_real voltage_reference[1]; /* voltage reference V* (V) */

    /* The law's memory. */
    boost_board_controller_real w[1]; /* input last computed */
    boost_board_controller_real current_1[1]; /* converter current, 1 period ago (A) */
    boost_board_controller_real voltage_1[1]; /* node voltage, 1 period ago (V) */
    boost_board_controller_real current_2[1]; /* converter current, 2 periods ago (A) */
    boost_board_controller_real voltage_2[1]; /* node voltage, 2 periods ago (V) */

    /* Yours to read. */
    int fault; /* 1 if the last sample was not used, else 0 */
    unsigned long fault_count; /* samples not used since init */

    /* For use after a fault. */
    boost_board_controller_real held[BOOST_BOARD_CONTROLLER_SIZE]; /* the last good u; at first, the scenario's */
    int started, overflows;
} boost_board_controller_state;

/* `voltage_reference` points to 1 values. A null pointer gives the scenario's. */
void boost_board_controller_init(
    boost_board_controller_state *state,
    const boost_board_controller_samples *first,
    const boost_board_controller_real *voltage_reference);

/* Takes sample k, and writes the input to hold from then on. Its time is bounded. */
void boost_board_controller_step(
    boost_board_controller_state *state,
    const boost_board_controller_samples *samples,
    boost_board_controller_real u[BOOST_BOARD_CONTROLLER_SIZE]);

#ifdef __cplusplus
}
#endif

#endif
