/* Feeds the simulation's samples to the controller, and compares its u with the simulation's.
 *
 *     cc -std=c99 -O2 -ffp-contract=off replay.c boost_board_controller.c -o replay -lm
 *     ./replay [VECTORS [OUTPUT]]
 *
 * VECTORS is vectors.csv unless given. OUTPUT gets the controller's u, a line for each sample.
 * The exit code is 0 if u stays within its tolerance, 1 if it does not, and 2 if a file is at fault.
 */
#include <math.h>
#include <stdio.h>

#include "boost_board_controller.h"

#define SIZE 1
#define COLUMNS 5
#define SAMPLES 31L

typedef float real;

typedef struct {
    boost_board_controller_samples samples1;
    boost_board_controller_state node1;
} network;

static void sample1(network *n, const double *row, long k)
{
    (void)row;
    for (int i = 0; i < 1; i++) n->node1.voltage_reference[i] = (real)row[3 + i];
    for (int i = 0; i < 1; i++) n->samples1.current[i] = (real)row[1 + i];
    for (int i = 0; i < 1; i++) n->samples1.voltage[i] = (real)row[2 + i];
    if (k == 0) boost_board_controller_init(&n->node1, &n->samples1, n->node1.voltage_reference);
}

static void step(network *n, const double *row, long k, real u[SIZE])
{
    sample1(n, row, k);
    boost_board_controller_step(&n->node1, &n->samples1, &u[0]);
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
        1.4645616847802635e-06,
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
