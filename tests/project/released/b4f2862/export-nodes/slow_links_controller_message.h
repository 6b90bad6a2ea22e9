/* Two buck converters share a load over a slow link
 *
 * Written by kpcosim 0.1.0. The message that the nodes' modules send each other.
 *
 * All nodes sample at the same instants, and count their samples k from the same start. At each
 * sample, a node does this, in this order:
 *
 *     1. receive each message that has arrived;
 *     2. if k is a multiple of SLOW_LINKS_CONTROLLER_MESSAGE_EVERY: send, with the sequence k / SLOW_LINKS_CONTROLLER_MESSAGE_EVERY,
 *        and pass the message to each neighbour;
 *     3. if the link has no delay: receive the neighbours' messages of this same sample;
 *     4. step.
 *
 * The transport is yours. It must give the two messages of one exchange to the two ends of their
 * link at the same sample, or give neither, as a bus with acknowledgement does. Both ends then add
 * the same numbers to their copies of the link's integral, which keeps the grid's mean voltage.
 * If one end alone has used a message, set `link_up` to 0 at both ends for one sample: that clears
 * both copies. Do the same after a node has restarted.
 *
 * The simulation had a delay of 1 period.
 */
#ifndef SLOW_LINKS_CONTROLLER_MESSAGE_H
#define SLOW_LINKS_CONTROLLER_MESSAGE_H

#define SLOW_LINKS_CONTROLLER_MESSAGE_EVERY 2 /* periods from one exchange to the next */
#define SLOW_LINKS_CONTROLLER_MESSAGE_DELAY 1 /* periods from send to receive */
#define SLOW_LINKS_CONTROLLER_MESSAGE_KEPT 4 /* a message that is so many exchanges old is refused */

/* Send its three members, and not its bytes: padding and byte order differ between machines. */
typedef struct {
    int sender; /* the node's number in the scenario, from 1 */
    unsigned long sequence; /* the number of the exchange */
    double value; /* what the law sends; in consensus, the weighted output M y over its last samples */
} slow_links_controller_message;

#endif
