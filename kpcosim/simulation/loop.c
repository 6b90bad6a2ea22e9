/* Stretches of the sample-and-hold loop. python_loop.py is the definition, name for name. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "kp_native.h"
#include "peak_detector.h"

enum { OK, PLANT_FAILED, OUTPUT_ESCAPED, COMMAND_ESCAPED };
enum { ROWS_DONE, TIME };
enum { KINK = 1, JUMP };

/* compiled_loop.py mirrors this struct. */
typedef struct {
    double period, slack, time;
    long long k, row, cursor;
    long long input_count, channel_count, output_count, size, column_count, whole_steps;
    long long gather_count, line_size, switching_count, draw_count;
    kp_plant *plant;
    const kp_kernel *sense, *control, *actuate; /* NULL where the loop has none */
    kp_detector *detector;                      /* likewise */
    const double *row_times, *lower, *upper, *change_times, *change_values, *change_slopes;
    const int *change_channels, *change_kinds, *gather;
    double *table;
    volatile double *marks;
    double *values, *slopes, *anchor_values, *anchor_times;
    /* Nothing is copied that can stay: `gathered` may lie in `measured`, and `command` in `values`. */
    double *outputs, *later_outputs, *measured, *gathered, *memory, *next_memory, *command, *line;
    double *fractions, *levels, *mean, *mean_inputs, *scratch;
    int *order;
} kp_loop;

/* What lasts no longer than a call. */
typedef struct {
    kp_loop *loop;
    const double *mean;
    double lost;
    long long switching; /* the next one in `order` */
    int ramping, inputs_ramping;
} kp_stretch;

static void copy(double *to, const double *from, long long count) {
    memcpy(to, from, (size_t)count * sizeof(double));
}

static void call(const kp_kernel *kernel, const double *a, const double *b, const double *c,
                 double *const *out) {
    const double *in[4];
    in[0] = a;
    in[1] = b;
    in[2] = c ? c : kernel->coefficients;
    in[3] = kernel->coefficients;
    kernel->evaluate(in, out, kernel->work);
}

static void find_ramps(kp_stretch *s) {
    const kp_loop *l = s->loop;
    s->ramping = s->inputs_ramping = 0;
    for (long long i = 0; i < l->channel_count; i++) {
        if (l->slopes[i] != 0) {
            s->ramping = 1;
            s->inputs_ramping |= i < l->input_count;
        }
    }
}

static void move_to(kp_stretch *s, double time) {
    kp_loop *l = s->loop;
    if (l->change_times[l->cursor] <= time + l->slack) {
        int kind = 0;
        if (l->detector) kp_detector_see(l->detector, time, l->outputs, s->mean);
        for (; l->change_times[l->cursor] <= time + l->slack; l->cursor++) {
            const int channel = l->change_channels[l->cursor];
            l->values[channel] = l->anchor_values[channel] = l->change_values[l->cursor];
            l->slopes[channel] = l->change_slopes[l->cursor];
            l->anchor_times[channel] = l->change_times[l->cursor];
            if (l->change_kinds[l->cursor] > kind) kind = l->change_kinds[l->cursor];
        }
        find_ramps(s);
        if (l->detector && kind) {
            kp_detector_change(l->detector, time, l->outputs, s->mean, kind == JUMP);
        }
    }
    for (long long i = 0; s->ramping && i < l->channel_count; i++) {
        if (l->slopes[i] != 0) {
            l->values[i] = l->anchor_values[i] + l->slopes[i] * (time - l->anchor_times[i]);
        }
    }
}

static inline int read_outputs(const kp_stretch *s, double time, double *outputs) {
    kp_loop *l = s->loop;
    long long i = 0;
    if (l->plant->read(l->plant->self, outputs)) return PLANT_FAILED;
    while (i < l->output_count && outputs[i] >= l->lower[i] && outputs[i] <= l->upper[i]) i++;
    if (i == l->output_count) return OK;
    if (outputs != l->outputs) copy(l->outputs, outputs, l->output_count);
    if (l->detector) kp_detector_see(l->detector, time, outputs, s->mean);
    l->time = time;
    return OUTPUT_ESCAPED;
}

static void sense(kp_stretch *s, const double *draws) {
    kp_loop *l = s->loop;
    if (!l->sense) return;
    call(l->sense, l->measured, l->outputs, draws, &l->scratch);
    copy(l->measured, l->scratch, l->output_count);
    s->lost = draws[0];
}

static int control(kp_stretch *s) {
    kp_loop *l = s->loop;
    double *const out[2] = {l->next_memory, l->command};
    double square = 0;
    for (long long i = 0; i < l->gather_count; i++) l->gathered[i] = l->measured[l->gather[i]];
    call(l->control, l->memory, l->gathered, l->values + l->input_count, out);
    for (long long i = 0; i < l->size; i++) square += l->command[i] * l->command[i];
    if (!isfinite(square)) return COMMAND_ESCAPED;
    l->next_memory = l->memory;
    l->memory = out[0];
    return OK;
}

static double switching_time(const kp_stretch *s) {
    const kp_loop *l = s->loop;
    if (s->switching >= l->switching_count) return INFINITY;
    return (double)l->k * l->period + l->fractions[l->order[s->switching]] * l->period;
}

static void switch_inputs(kp_stretch *s, double time) {
    kp_loop *l = s->loop;
    for (; switching_time(s) <= time + l->slack; s->switching++) {
        const int i = l->order[s->switching];
        l->values[i % l->size] = l->levels[i];
    }
}

/* By time, then by index. The last period's order is nearly right, which suits insertion sort. */
static void sort_switchings(kp_loop *l) {
    for (long long i = 1; i < l->switching_count; i++) {
        const int moved = l->order[i];
        const double fraction = l->fractions[moved];
        long long j = i;
        for (; j > 0; j--) {
            const int other = l->order[j - 1];
            if (l->fractions[other] < fraction) break;
            if (l->fractions[other] == fraction && other < moved) break;
            l->order[j] = other;
        }
        l->order[j] = moved;
    }
}

static void actuate(kp_stretch *s, double time) {
    kp_loop *l = s->loop;
    double *const out[4] = {l->scratch, l->fractions, l->levels, l->mean};
    call(l->actuate, l->line, l->command, NULL, out);
    copy(l->line, l->scratch, l->line_size);
    sort_switchings(l);
    s->switching = 0;
    switch_inputs(s, time);
}

static int looking(const kp_loop *l) { return l->detector && l->detector->looking; }

static inline double next_stop(const kp_stretch *s, double time, double end) {
    const kp_loop *l = s->loop;
    double stop = lesser(lesser(l->change_times[l->cursor], switching_time(s)), end);
    if (looking(l)) stop = kp_detector_plan(l->detector, time, stop);
    stop = lesser(stop, l->row_times[l->row]);
    return stop < end - l->slack ? stop : end;
}

static double *append(double *to, const double *from, long long count) {
    copy(to, from, count);
    return to + count;
}

static void record(kp_stretch *s, const double *outputs) {
    kp_loop *l = s->loop;
    double *cell = l->table + l->row * l->column_count;
    *cell++ = l->row_times[l->row++];
    cell = append(append(cell, outputs, l->output_count), l->values, l->size);
    if (l->actuate) cell = append(append(cell, l->command, l->size), l->mean, l->size);
    if (l->sense) *append(cell, l->measured, l->output_count) = s->lost;
}

static int finished(const kp_loop *l) { return isinf(l->row_times[l->row]); }

KP_APART static int cross_period(kp_stretch *s, double start) {
    kp_loop *l = s->loop;
    const double end = (double)(l->k + 1) * l->period;
    for (double time = start;;) {
        if (l->row_times[l->row] <= time + l->slack) {
            record(s, l->outputs);
            l->marks[ROWS_DONE] = (double)l->row;
            if (finished(l)) return OK;
        }
        const double stop = next_stop(s, time, end);
        const double step = time == start && stop == end ? l->period : stop - time;
        const double *slopes = s->inputs_ramping ? l->slopes : NULL;
        if (l->plant->advance(l->plant->self, time, step, l->values, slopes)) return PLANT_FAILED;
        if (stop == end) return OK;
        l->marks[TIME] = time = stop;
        if (lesser(l->row_times[l->row], l->change_times[l->cursor]) <= time + l->slack ||
            looking(l)) {
            const int status = read_outputs(s, time, l->outputs);
            if (status) return status;
            if (l->detector) kp_detector_see(l->detector, time, l->outputs, s->mean);
        }
        move_to(s, time);
        switch_inputs(s, time);
    }
}

KP_APART static int step_over_period(kp_stretch *s, double start) {
    kp_loop *l = s->loop;
    const double end = (double)(l->k + 1) * l->period;
    long long first_row = l->row;
    memset(l->mean_inputs, 0, (size_t)l->input_count * sizeof(double));
    for (double time = start; time < end;) {
        if (l->row_times[l->row] <= time + l->slack) {
            record(s, l->outputs);
            if (time == start) l->marks[ROWS_DONE] = (double)(first_row = l->row);
        }
        const double stop = next_stop(s, time, end);
        const double step = time == start && stop == end ? l->period : stop - time;
        const double weight = step / l->period;
        for (long long i = 0; i < l->input_count; i++) {
            l->mean_inputs[i] += weight * (l->values[i] + l->slopes[i] * (step / 2));
        }
        time = stop;
        if (time < end) {
            move_to(s, time);
            switch_inputs(s, time);
        }
    }
    if (finished(l) && l->row == first_row) return OK;
    if (l->plant->advance(l->plant->self, start, l->period, l->mean_inputs, NULL)) {
        return PLANT_FAILED;
    }
    if (l->row == first_row) return OK;

    const int status = read_outputs(s, end, l->later_outputs);
    if (status) return status;
    for (long long row = first_row; row < l->row; row++) {
        double *cells = l->table + row * l->column_count;
        const double share = (cells[0] - start) / l->period;
        for (long long i = 0; i < l->output_count; i++) {
            cells[1 + i] += share * (l->later_outputs[i] - l->outputs[i]);
        }
    }
    l->marks[ROWS_DONE] = (double)l->row;
    return OK;
}

/* Most periods are. Either way across them comes down to `hold`. */
static int is_uneventful(const kp_stretch *s) {
    const kp_loop *l = s->loop;
    const double next = lesser(l->row_times[l->row], l->change_times[l->cursor]);
    return next >= (double)(l->k + 1) * l->period - l->slack && !s->inputs_ramping &&
           s->switching >= l->switching_count && !looking(l);
}

static int hold(kp_loop *l, double start) {
    return l->plant->advance(l->plant->self, start, l->period, l->values, NULL) ? PLANT_FAILED : OK;
}

KP_EXPORT int kp_loop_run(kp_loop *l, long long samples, const double *draws) {
    const double *mean = l->actuate ? l->mean : l->values;
    kp_stretch s = {l, mean, 0, l->switching_count, 0, 0};
    find_ramps(&s);
    for (long long i = 0; i < samples && !finished(l); i++, l->k++) {
        const double time = (double)l->k * l->period;
        int status;
        l->marks[TIME] = time;
        if ((status = read_outputs(&s, time, l->outputs))) return status;
        if (s.ramping || l->change_times[l->cursor] <= time + l->slack) move_to(&s, time);
        if (l->control) {
            sense(&s, draws + i * l->draw_count);
            if ((status = control(&s))) return status;
            if (l->actuate) actuate(&s, time);
        }
        if (l->detector) sample(l->detector, time, l->outputs, mean);
        if (is_uneventful(&s)) status = hold(l, time);
        else status = l->whole_steps ? step_over_period(&s, time) : cross_period(&s, time);
        if (status) return status;
    }
    return OK;
}
