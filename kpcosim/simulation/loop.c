/* Stretches of the sample-and-hold loop. python_loop.py is the definition, name for name. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "kp_native.h"
#include "peak_detector.h"
#include "task.h"

enum { OK, PLANT_FAILED, OUTPUT_ESCAPED, COMMAND_ESCAPED };
enum { ROWS_DONE, TIME };
enum { KINK = 1, JUMP };

/* compiled_loop.py mirrors this struct. */
typedef struct {
    kp_board board;
    double period;
    long long k;
    double failed_time;
    long long failed_task;

    kp_plant *plant;
    long long whole_steps;
    long long input_count;
    const double *lower;
    const double *upper;
    double *later_outputs;
    double *mean_inputs;

    kp_task *tasks;
    long long task_count;
    long long rehearsals;
    double next_sample;
    double next_task_stop;

    long long channel_count;
    long long cursor;
    const double *change_times;
    const double *change_values;
    const double *change_slopes;
    const int *change_channels;
    const int *change_kinds;
    double *slopes;
    double *anchor_values;
    double *anchor_times;
    long long ramping;
    long long inputs_ramping;

    kp_detector *detector; /* NULL where the loop has none */
    const double *row_times;
    long long row;
    double *table;
    long long column_count;
    long long size;
    long long has_actuator;
    long long has_sensors;
    const int *between_tasks;
    long long between_count;
    volatile double *marks;
} kp_loop;

static inline int is_due(const kp_loop *loop, double instant, double time) {
    return instant <= time + loop->board.slack;
}

static inline void show_detector(const kp_loop *loop, double time, const double *outputs) {
    if (loop->detector) kp_detector_see(loop->detector, time, outputs, loop->board.means);
}

static void find_ramps(kp_loop *loop) {
    loop->ramping = 0;
    loop->inputs_ramping = 0;
    for (long long i = 0; i < loop->channel_count; i++) {
        if (loop->slopes[i] != 0) {
            loop->ramping = 1;
            loop->inputs_ramping |= i < loop->input_count;
        }
    }
}

static void apply_changes(kp_loop *loop, double time) {
    const kp_board *board = &loop->board;
    int kind = 0;
    show_detector(loop, time, board->outputs);
    for (; is_due(loop, loop->change_times[loop->cursor], time); loop->cursor++) {
        const int channel = loop->change_channels[loop->cursor];
        board->values[channel] = loop->change_values[loop->cursor];
        loop->anchor_values[channel] = loop->change_values[loop->cursor];
        loop->anchor_times[channel] = loop->change_times[loop->cursor];
        loop->slopes[channel] = loop->change_slopes[loop->cursor];
        if (loop->change_kinds[loop->cursor] > kind) kind = loop->change_kinds[loop->cursor];
    }
    find_ramps(loop);
    if (loop->detector && kind) {
        kp_detector_change(loop->detector, time, board->outputs, board->means, kind == JUMP);
    }
}

static void move_to(kp_loop *loop, double time) {
    if (is_due(loop, loop->change_times[loop->cursor], time)) apply_changes(loop, time);
    if (!loop->ramping) return;
    for (long long i = 0; i < loop->channel_count; i++) {
        if (loop->slopes[i] != 0) {
            const double rise = loop->slopes[i] * (time - loop->anchor_times[i]);
            loop->board.values[i] = loop->anchor_values[i] + rise;
        }
    }
}

static inline int read_outputs(kp_loop *loop, double time, double *outputs) {
    const long long count = loop->board.output_count;
    long long i = 0;
    if (loop->plant->read(loop->plant->self, outputs)) return PLANT_FAILED;
    while (i < count && outputs[i] >= loop->lower[i] && outputs[i] <= loop->upper[i]) i++;
    if (i == count) return OK;
    if (outputs != loop->board.outputs) copy(loop->board.outputs, outputs, count);
    show_detector(loop, time, outputs);
    loop->failed_time = time;
    return OUTPUT_ESCAPED;
}

KP_APART static void rehearse(kp_loop *loop, double time) {
    for (long long round = 0; round < loop->rehearsals; round++) {
        for (kp_task *task = loop->tasks; task < loop->tasks + loop->task_count; task++) {
            if (task->published_count && is_due(loop, task->next_sample, time)) {
                step(task, &loop->board);
            }
        }
    }
}

static inline int run_tasks(kp_loop *loop, double time) {
    const kp_board *board = &loop->board;
    double next_sample = INFINITY;
    double next_switching = INFINITY;
    if (!is_due(loop, loop->next_task_stop, time)) return OK;
    kp_task *const end = loop->tasks + loop->task_count;
    for (kp_task *task = loop->tasks; task < end; task++) {
        switch_targets(task, board, time);
        if (loop->has_sensors && is_due(loop, task->next_sample, time)) sense(task, board);
    }
    if (loop->rehearsals) rehearse(loop, time);
    for (kp_task *task = loop->tasks; task < end; task++) {
        if (is_due(loop, task->next_sample, time)) {
            if (!control(task, board)) {
                loop->failed_task = task - loop->tasks;
                return COMMAND_ESCAPED;
            }
            actuate(task, board);
        }
        next_sample = lesser(next_sample, task->next_sample);
        next_switching = lesser(next_switching, task->next_switching);
    }
    loop->next_sample = next_sample;
    loop->next_task_stop = lesser(next_sample, next_switching);
    return OK;
}

static int looking(const kp_loop *loop) { return loop->detector && loop->detector->looking; }

static inline double next_stop(const kp_loop *loop, double time, double end) {
    double stop = lesser(lesser(loop->change_times[loop->cursor], loop->next_task_stop), end);
    if (looking(loop)) stop = kp_detector_plan(loop->detector, time, stop);
    stop = lesser(stop, loop->row_times[loop->row]);
    return stop < end - loop->board.slack ? stop : end;
}

static double *append(double *to, const double *from, long long count) {
    copy(to, from, count);
    return to + count;
}

static void record(kp_loop *loop) {
    const kp_board *board = &loop->board;
    double *cell = loop->table + loop->row * loop->column_count;
    *cell++ = loop->row_times[loop->row++];
    cell = append(cell, board->outputs, board->output_count);
    cell = append(cell, board->values, loop->size);
    if (loop->has_actuator) {
        cell = append(cell, board->commands, loop->size);
        cell = append(cell, board->means, loop->size);
    }
    if (loop->has_sensors) cell = append(cell, board->measured, board->output_count + 1);
    for (long long i = 0; i < loop->between_count; i++) {
        cell[i] = board->values[loop->between_tasks[i]];
    }
}

static int finished(const kp_loop *loop) { return isinf(loop->row_times[loop->row]); }

static inline int advance(const kp_loop *loop, double time, double length, const double *inputs,
                          const double *slopes) {
    return loop->plant->advance(loop->plant->self, time, length, inputs, slopes) ? PLANT_FAILED : OK;
}

KP_APART static int cross_period(kp_loop *loop, double start) {
    const kp_board *board = &loop->board;
    const double end = (double)(loop->k + 1) * loop->period;
    for (double time = start;;) {
        if (is_due(loop, loop->row_times[loop->row], time)) {
            record(loop);
            loop->marks[ROWS_DONE] = (double)loop->row;
            if (finished(loop)) return OK;
        }
        const double stop = next_stop(loop, time, end);
        const double length = time == start && stop == end ? loop->period : stop - time;
        const double *slopes = loop->inputs_ramping ? loop->slopes : NULL;
        int status = advance(loop, time, length, board->values, slopes);
        if (status || stop == end) return status;
        time = stop;
        loop->marks[TIME] = time;
        const double next_entry = lesser(loop->row_times[loop->row], loop->change_times[loop->cursor]);
        if (is_due(loop, lesser(next_entry, loop->next_sample), time) || looking(loop)) {
            status = read_outputs(loop, time, board->outputs);
            if (status) return status;
            show_detector(loop, time, board->outputs);
        }
        move_to(loop, time);
        status = run_tasks(loop, time);
        if (status) return status;
    }
}

/* Rows inside the step of a discrete map lie on a straight line. */
static int interpolate_rows(kp_loop *loop, long long first_row, double start, double end) {
    const int status = read_outputs(loop, end, loop->later_outputs);
    if (status) return status;
    for (long long row = first_row; row < loop->row; row++) {
        double *cells = loop->table + row * loop->column_count;
        const double share = (cells[0] - start) / loop->period;
        for (long long i = 0; i < loop->board.output_count; i++) {
            cells[1 + i] += share * (loop->later_outputs[i] - loop->board.outputs[i]);
        }
    }
    loop->marks[ROWS_DONE] = (double)loop->row;
    return OK;
}

KP_APART static int step_over_period(kp_loop *loop, double start) {
    const double end = (double)(loop->k + 1) * loop->period;
    long long first_row = loop->row;
    int status;
    memset(loop->mean_inputs, 0, (size_t)loop->input_count * sizeof(double));
    for (double time = start; time < end;) {
        if (is_due(loop, loop->row_times[loop->row], time)) {
            record(loop);
            if (time == start) {
                first_row = loop->row;
                loop->marks[ROWS_DONE] = (double)first_row;
            }
        }
        const double stop = next_stop(loop, time, end);
        const double length = time == start && stop == end ? loop->period : stop - time;
        const double weight = length / loop->period;
        for (long long i = 0; i < loop->input_count; i++) {
            const double middle = loop->board.values[i] + loop->slopes[i] * (length / 2);
            loop->mean_inputs[i] += weight * middle;
        }
        time = stop;
        if (time < end) {
            move_to(loop, time);
            status = run_tasks(loop, time);
            if (status) return status;
        }
    }
    if (finished(loop) && loop->row == first_row) return OK;
    status = advance(loop, start, loop->period, loop->mean_inputs, NULL);
    if (status || loop->row == first_row) return status;
    return interpolate_rows(loop, first_row, start, end);
}

/* Most periods are. Either way across them comes down to one step of the plant. */
static int is_uneventful(const kp_loop *loop) {
    const double next_entry = lesser(loop->row_times[loop->row], loop->change_times[loop->cursor]);
    const double end = (double)(loop->k + 1) * loop->period;
    const int has_stop = lesser(next_entry, loop->next_task_stop) < end - loop->board.slack;
    return !has_stop && !loop->inputs_ramping && !looking(loop);
}

KP_EXPORT int kp_loop_run(kp_loop *loop, long long periods) {
    const kp_board *board = &loop->board;
    find_ramps(loop);
    for (long long i = 0; i < periods && !finished(loop); i++, loop->k++) {
        const double time = (double)loop->k * loop->period;
        loop->marks[TIME] = time;
        int status = read_outputs(loop, time, board->outputs);
        if (status) return status;
        if (loop->ramping || is_due(loop, loop->change_times[loop->cursor], time)) {
            move_to(loop, time);
        }
        status = run_tasks(loop, time);
        if (status) return status;
        if (loop->detector) sample(loop->detector, time, board->outputs, board->means);
        if (is_due(loop, loop->row_times[loop->row], time)) { /* no event within the period */
            record(loop);
            loop->marks[ROWS_DONE] = (double)loop->row;
            if (finished(loop)) continue;
        }
        if (is_uneventful(loop)) {
            status = advance(loop, time, loop->period, board->values, NULL);
        } else if (loop->whole_steps) {
            status = step_over_period(loop, time);
        } else {
            status = cross_period(loop, time);
        }
        if (status) return status;
    }
    return OK;
}
