/* Wires the nodes' modules together, feeds each its own samples from the simulation, and compares
 * their u with the simulation's. The links have the scenario's rate, delay and losses.
 *
 *     cc -std=c99 -O2 -ffp-contract=off replay.c slow_links_controller_node*.c -o replay -lm
 *     ./replay [VECTORS [OUTPUT]]
 *
 * VECTORS is vectors.csv unless given. OUTPUT gets the controller's u, a line for each sample.
 * The exit code is 0 if u stays within its tolerance, 1 if it does not, and 2 if a file is at fault.
 */
#include <math.h>
#include <stdio.h>

#include "slow_links_controller_node1.h"
#include "slow_links_controller_node2.h"

#define SIZE 2
#define COLUMNS 9
#define SAMPLES 11L
#define LINKS 1
#define EVERY SLOW_LINKS_CONTROLLER_MESSAGE_EVERY
#define DELAY SLOW_LINKS_CONTROLLER_MESSAGE_DELAY
#define UNDER_WAY (DELAY / EVERY + 1)

typedef double real;

typedef struct {
    slow_links_controller_node1_samples samples1;
    slow_links_controller_node1_state node1;
    slow_links_controller_node2_samples samples2;
    slow_links_controller_node2_state node2;
    struct {
        slow_links_controller_message messages[SIZE];
        int sent[SIZE], lost[LINKS];
    } exchanges[UNDER_WAY];
} network;

static void sample1(network *n, const double *row, long k)
{
    (void)row;
    n->node1.voltage_reference[0] = (real)row[3];
    n->node1.link_up[0] = (real)row[5];
    n->samples1.current[0] = (real)row[1];
    if (k == 0) slow_links_controller_node1_init(&n->node1, &n->samples1, n->node1.voltage_reference, n->node1.link_up);
}

static void sample2(network *n, const double *row, long k)
{
    (void)row;
    n->node2.voltage_reference[0] = (real)row[4];
    n->node2.link_up[0] = (real)row[5];
    n->samples2.current[0] = (real)row[2];
    if (k == 0) slow_links_controller_node2_init(&n->node2, &n->samples2, n->node2.voltage_reference, n->node2.link_up);
}

static void send_all(network *n, const double *row, unsigned long sequence)
{
    const unsigned long slot = sequence % UNDER_WAY;
    slow_links_controller_message *messages = n->exchanges[slot].messages;
    int *sent = n->exchanges[slot].sent;

    sent[0] = slow_links_controller_node1_send(&n->node1, &n->samples1, sequence, &messages[0]);
    sent[1] = slow_links_controller_node2_send(&n->node2, &n->samples2, sequence, &messages[1]);
    for (int i = 0; i < LINKS; i++) n->exchanges[slot].lost[i] = row[6 + i] != 0;
}

/* Both ends of a link get their message, or neither does. */
static void deliver(network *n, unsigned long sequence)
{
    const unsigned long slot = sequence % UNDER_WAY;
    const slow_links_controller_message *messages = n->exchanges[slot].messages;
    const int *sent = n->exchanges[slot].sent, *lost = n->exchanges[slot].lost;

    if (sent[0] && sent[1] && !lost[0]) {
        slow_links_controller_node1_receive(&n->node1, &messages[1]);
        slow_links_controller_node2_receive(&n->node2, &messages[0]);
    }
}

static void step(network *n, const double *row, long k, real u[SIZE])
{
    sample1(n, row, k);
    sample2(n, row, k);
    if (DELAY > 0 && k >= DELAY && (k - DELAY) % EVERY == 0) deliver(n, (unsigned long)(k - DELAY) / EVERY);
    if (k % EVERY == 0) send_all(n, row, (unsigned long)k / EVERY);
    if (DELAY == 0 && k % EVERY == 0) deliver(n, (unsigned long)k / EVERY);
    slow_links_controller_node1_step(&n->node1, &n->samples1, &u[0]);
    slow_links_controller_node2_step(&n->node2, &n->samples2, &u[1]);
}

int main(int argc, char **argv)
{
    static network nodes;
    static double row[COLUMNS];
    const char *path = argc > 1 ? argv[1] : "vectors.csv";
    FILE *vectors = fopen(path, "r");
    FILE *output = argc > 2 ? fopen(argv[2], "w") : NULL;
    /* For each input, since a duty ratio may stand beside volts. */
    static const double tolerance[SIZE] = {
        3.8710384991517813e-07, 3.8710384991517813e-07,
    };
    double worst = 0, largest = 0, largest_time = 0;
    int largest_input = 0;

    if (!vectors || (argc > 2 && !output) || fscanf(vectors, "%*[^\n]") == EOF) {
        fprintf(stderr, "%s cannot be used.\n", vectors && argc > 2 && !output ? argv[2] : path);
        return 2;
    }
    for (long k = 0; k < SAMPLES; k++) {
        real u[SIZE];

        for (int i = 0; i < COLUMNS; i++) {
            if (fscanf(vectors, i ? ",%lf" : "%lf", &row[i]) == 1) continue;
            fprintf(stderr, "%s, line %ld: is missing, or is no test vector.\n", path, k + 2);
            return 2;
        }
        step(&nodes, row, k, u);

        for (int i = 0; i < SIZE; i++) {
            double difference = fabs((double)u[i] - row[COLUMNS - SIZE + i]);
            if (isnan(difference)) difference = HUGE_VAL;
            if (difference / tolerance[i] > worst) {
                worst = difference / tolerance[i];
                largest = difference;
                largest_time = row[0];
                largest_input = i;
            }
            if (output) fprintf(output, "%.17g%c", (double)u[i], i + 1 < SIZE ? ',' : '\n');
        }
    }
    fclose(vectors);
    if (output && fclose(output)) {
        fprintf(stderr, "%s cannot be written.\n", argv[2]);
        return 2;
    }
    printf("%ld samples. The largest difference is %g, in u[%d] at %g s: %s the tolerance of %g.\n",
           SAMPLES, largest, largest_input + 1, largest_time,
           worst <= 1 ? "within" : "BEYOND", tolerance[largest_input]);
    return worst <= 1 ? 0 : 1;
}
