/* Node 2 of: Two buck converters share a load over a slow link
 *
 * Written by kpcosim 0.1.0 from the controller that it simulates. The values below are
 * built into the code: to change one, change the scenario and export again.
 *
 *     controller.kind = "consensus"
 *     controller.realization = "shifted"
 *     controller.voltage_reference = 380.0
 *     controller.links = [[1, 2]]
 *     controller.M = 4.0
 *     controller.K = 1.5
 *     controller.washout_time = 0.05
 *     sampling.period = 0.0001
 *
 * Call init once with the first samples. Then call step with those same samples, and with each
 * later set, one period apart. Apply its u from that sample until the next.
 *
 *     slow_links_controller_node2_init(&state, &samples, 0, 0);
 *     for (;;) {
 *         slow_links_controller_node2_step(&state, &samples, u);
 *         ... apply u, wait for the period to end, fill samples ...
 *     }
 *
 * slow_links_controller_message.h says when to call send and receive.
 *
 * A sample or a reference that is NaN, infinite or absurdly large is not used, nor is a result that
 * is not finite. Then u and the memory stay as they were, and `fault` is 1. Control resumes with
 * the next good sample. How long a fault may last is for you to decide. Do not compile with
 * -ffast-math or -ffinite-math-only, which remove these checks.
 *
 * Values are in SI units, and element 0 is this node's own. All memory is in the state
 * or on the stack, so controllers with states of their own may run side by side.
 */
#ifndef SLOW_LINKS_CONTROLLER_NODE2_H
#define SLOW_LINKS_CONTROLLER_NODE2_H

#include "slow_links_controller_message.h"

#ifdef __cplusplus
extern "C" {
#endif

#define SLOW_LINKS_CONTROLLER_NODE2_PERIOD 0.0001 /* seconds; the law holds for this period only */
#define SLOW_LINKS_CONTROLLER_NODE2_SIZE 1 /* the length of u */
#define SLOW_LINKS_CONTROLLER_NODE2_NODE 2 /* its number in the scenario */
#define SLOW_LINKS_CONTROLLER_NODE2_LINKS 1
#define SLOW_LINKS_CONTROLLER_NODE2_NEIGHBOURS {1} /* the node at the other end of each link */

typedef double slow_links_controller_node2_real;

/* What is measured at each sample. */
typedef struct {
    slow_links_controller_node2_real current[1]; /* converter current (A) */
} slow_links_controller_node2_samples;

typedef struct {
    /* Yours to change between two steps. */
    slow_links_controller_node2_real voltage_reference[1]; /* voltage reference V* (V) */
    slow_links_controller_node2_real link_up[1]; /* for each neighbour: 1 while the link is up and both converters run, else 0 */

    /* The law's memory. */
    slow_links_controller_node2_real xi[1]; /* integral of the disagreement on each link */
    slow_links_controller_node2_real rho[1]; /* filtered output */
    slow_links_controller_node2_real link_sent[1]; /* the value that the last samples gave to send */
    slow_links_controller_node2_real link_held[1]; /* for each link, the difference of the last exchange */
    slow_links_controller_node2_real link_owed[1]; /* for each link, what faults have kept from its integral */
    slow_links_controller_node2_real current_1[1]; /* converter current, 1 period ago (A) */
    slow_links_controller_node2_real current_2[1]; /* converter current, 2 periods ago (A) */

    /* Yours to read. */
    int fault; /* 1 if the last sample was not used, else 0 */
    unsigned long fault_count; /* samples not used since init */

    /* For use after a fault. */
    slow_links_controller_node2_real held[SLOW_LINKS_CONTROLLER_NODE2_SIZE]; /* the last good u; at first, the scenario's */
    int started, overflows;

    /* Its own last messages, and the links on which each still waits for its answer. */
    struct {
        unsigned long sequence;
        slow_links_controller_node2_real value;
        int open[SLOW_LINKS_CONTROLLER_NODE2_LINKS];
    } sent[SLOW_LINKS_CONTROLLER_MESSAGE_KEPT];
} slow_links_controller_node2_state;

/* `voltage_reference` points to 1 values. A null pointer gives the scenario's. */
/* `link_up` points to 1 values. A null pointer gives the scenario's. */
void slow_links_controller_node2_init(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *first,
    const slow_links_controller_node2_real *voltage_reference,
    const slow_links_controller_node2_real *link_up);

/* Takes sample k, and writes the input to hold from then on. Its time is bounded. */
void slow_links_controller_node2_step(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *samples,
    slow_links_controller_node2_real u[SLOW_LINKS_CONTROLLER_NODE2_SIZE]);

/* Before the step of the same samples: writes the message for all neighbours. Returns 0 if the
 * samples cannot be used. Then pass no message on, in either direction: the exchange is lost. */
int slow_links_controller_node2_send(
    slow_links_controller_node2_state *state,
    const slow_links_controller_node2_samples *samples,
    unsigned long sequence,
    slow_links_controller_message *message);

/* Takes a neighbour's message, which acts from the next step on. Returns 0, and changes nothing,
 * if the sender is no neighbour, the link has been down since the exchange began, the value is not
 * finite, or the message is too old or has come before. Give it messages in their order. */
int slow_links_controller_node2_receive(slow_links_controller_node2_state *state, const slow_links_controller_message *message);

#ifdef __cplusplus
}
#endif

#endif
