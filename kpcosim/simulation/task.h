/* A task in a run. running_task.py is the definition, name for name. */
#ifndef KP_TASK_H
#define KP_TASK_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "kp_native.h"

/* What the tasks share. compiled_loop.py mirrors this struct. */
typedef struct {
    double slack;
    long long output_count;
    double *values;
    double *commands; /* this and `means` are `values` itself if no task has an actuator */
    double *means;
    double *measured;
    double *outputs;
} kp_board;

/* compiled_task.py mirrors this struct. A kernel is NULL where the task has none. */
typedef struct {
    double offset;
    double period;
    double interval;
    double last_sample;
    double next_sample;
    double next_switching;
    long long k;
    const double *lateness; /* NULL without jitter */

    const double *bank; /* what the filters of all tasks put out */
    const int *filters;
    const int *filtered_places;
    long long filter_count;
    double *filtered; /* the outputs, with its own filters' in their places */

    const kp_kernel *sensors;
    const double *drawn;
    long long first_drawn;
    long long draw_count;
    double *sensed; /* the board's outputs themselves if there are no sensors */
    const int *shown;
    long long shown_count;

    /* With a count of 0, `measured` lies in `sensed`, and `references` in the board's values. */
    const kp_kernel *controller;
    double *measured;
    const int *gather;
    long long gather_count;
    double *references;
    const int *tap_targets;
    const int *tap_sources;
    long long tap_count;
    long long reference_count;
    double *memory;
    double *next_memory;
    double *outputs;
    const int *published_sources;
    const int *published_targets;
    long long published_count;

    const kp_kernel *actuator;
    const int *own_outputs;
    const int *targets;
    long long size;
    double *command;
    double *line;
    long long line_size;
    double *fractions;
    double *levels;
    double *mean;
    int *order;
    long long switching; /* the next one in `order` */
    long long switching_count;
    double *scratch;

    const double *injected; /* a value for each of the first `injected_count` samples */
    const double *on_commands;
    const double *on_sensed;
    long long injected_count;
} kp_task;

static inline void copy(double *to, const double *from, long long count) {
    memcpy(to, from, (size_t)count * sizeof(double));
}

/* A kernel of two arguments has NULL for the third. */
static inline void call(const kp_kernel *kernel, const double *first, const double *second,
                        const double *third, double *const *results) {
    const double *arguments[4];
    arguments[0] = first;
    arguments[1] = second;
    arguments[2] = third ? third : kernel->coefficients;
    arguments[3] = kernel->coefficients;
    kernel->evaluate(arguments, results, kernel->work);
}

static const double *filtered_outputs(kp_task *task, const kp_board *board) {
    copy(task->filtered, board->outputs, board->output_count);
    for (long long i = 0; i < task->filter_count; i++) {
        task->filtered[task->filtered_places[i]] = task->bank[task->filters[i]];
    }
    return task->filtered;
}

KP_APART static void inject(const kp_task *task, double *signals, const double *factors,
                            long long count) {
    for (long long i = 0; i < count; i++) signals[i] += task->injected[task->k] * factors[i];
}

static inline void sense(kp_task *task, const kp_board *board) {
    if (task->sensors) {
        const double *draws = task->drawn + (task->k - task->first_drawn) * task->draw_count;
        const double *outputs = task->filter_count ? filtered_outputs(task, board) : board->outputs;
        call(task->sensors, task->sensed, outputs, draws, &task->scratch);
        copy(task->sensed, task->scratch, board->output_count);
        board->measured[board->output_count] = draws[0];
        if (task->k < task->injected_count) {
            inject(task, task->sensed, task->on_sensed, board->output_count);
        }
    }
    for (long long i = 0; i < task->shown_count; i++) {
        board->measured[task->shown[i]] = task->sensed[task->shown[i]];
    }
}

/* Into `next_memory` and `outputs`. Alone, it is a rehearsal. */
static inline void step(kp_task *task, const kp_board *board) {
    double *const results[2] = {task->next_memory, task->outputs};
    for (long long i = 0; i < task->gather_count; i++) {
        task->measured[i] = task->sensed[task->gather[i]];
    }
    if (task->tap_count) {
        memset(task->references, 0, (size_t)task->reference_count * sizeof(double));
        for (long long i = 0; i < task->tap_count; i++) {
            task->references[task->tap_targets[i]] += board->values[task->tap_sources[i]];
        }
    }
    call(task->controller, task->memory, task->measured, task->references, results);
    for (long long i = 0; i < task->published_count; i++) {
        board->values[task->published_targets[i]] = task->next_memory[task->published_sources[i]];
    }
}

/* Returns 0 if the command is not finite. */
static inline int control(kp_task *task, const kp_board *board) {
    double *const last_memory = task->memory;
    double square = 0;
    step(task, board);
    for (long long i = 0; i < task->size; i++) {
        const double value = task->outputs[task->own_outputs[i]];
        task->command[i] = value;
        square += value * value;
    }
    if (!isfinite(square)) return 0;
    if (task->k < task->injected_count) inject(task, task->command, task->on_commands, task->size);
    task->memory = task->next_memory;
    task->next_memory = last_memory;
    return 1;
}

static inline void find_next_switching(kp_task *task) {
    task->next_switching = INFINITY;
    if (task->switching < task->switching_count) {
        const double fraction = task->fractions[task->order[task->switching]];
        task->next_switching = task->last_sample + fraction * task->interval;
    }
}

static inline void switch_targets(kp_task *task, const kp_board *board, double time) {
    while (task->next_switching <= time + board->slack) {
        const int i = task->order[task->switching++];
        board->values[task->targets[i % task->size]] = task->levels[i];
        find_next_switching(task);
    }
}

/* By time, then by index. The last period's order is nearly right, which suits insertion sort. */
static void sort_switchings(kp_task *task) {
    for (long long i = 1; i < task->switching_count; i++) {
        const int moved = task->order[i];
        const double fraction = task->fractions[moved];
        long long j = i;
        for (; j > 0; j--) {
            const int other = task->order[j - 1];
            if (task->fractions[other] < fraction) break;
            if (task->fractions[other] == fraction && other < moved) break;
            task->order[j] = other;
        }
        task->order[j] = moved;
    }
}

static void plan_switchings(kp_task *task, const kp_board *board) {
    double *const results[4] = {task->scratch, task->fractions, task->levels, task->mean};
    call(task->actuator, task->line, task->command, NULL, results);
    copy(task->line, task->scratch, task->line_size);
    sort_switchings(task);
    task->switching = 0;
    find_next_switching(task);
    switch_targets(task, board, task->last_sample);
}

static inline void actuate(kp_task *task, const kp_board *board) {
    task->last_sample = task->next_sample;
    task->k++;
    task->next_sample = task->offset + (double)task->k * task->period;
    if (task->lateness) {
        task->next_sample += task->lateness[task->k - task->first_drawn];
        task->interval = task->next_sample - task->last_sample;
    }
    if (task->actuator) {
        plan_switchings(task, board);
    } else {
        for (long long i = 0; i < task->size; i++) {
            board->values[task->targets[i]] = task->command[i];
        }
    }
    if (board->means == board->values) return;
    for (long long i = 0; i < task->size; i++) {
        board->commands[task->targets[i]] = task->command[i];
        board->means[task->targets[i]] = task->actuator ? task->mean[i] : task->command[i];
    }
}

#endif
