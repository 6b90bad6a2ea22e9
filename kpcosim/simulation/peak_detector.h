/* Follows a run between its samples, whatever is recorded.
 *
 * To look between two samples costs further steps of the plant, and no step can be taken back. So
 * the detector looks only into the periods that may show something new, and there it chooses each
 * step by the curvature that it has just seen. A span is the time from one sample, switching or
 * change to the next, and has no kink.
 */
#ifndef KP_PEAK_DETECTOR_H
#define KP_PEAK_DETECTOR_H

#include <math.h>
#include <stddef.h>

#define TOLERANCE 3e-4 /* of a signal's range, between two looks: 1.5% of the settling band */
#define QUIET 1e-7     /* of a signal's size: a movement this small is the solver's */
#define STILL 0.25     /* of the tolerance: a sample that has moved less adds nothing */
#define STILL_INPUT 1e-6     /* the same for u, of its size */
#define PROBE_EVERY 61       /* samples; a prime, so that it keeps step with no cycle of a law */
#define FIRST_SHARE 0.381966 /* of a span; uneven, so that no regular wave looks straight */

/* In periods. Nothing tells how fast a plant answers a jump, so the first look after it is early. */
#define AFTER_JUMP (1. / 4096)
#define AFTER_FREQUENT_JUMP (1. / 64)
#define FREQUENT 16
#define SHORTEST 1e-6
#define AMONG_CORNERS (1. / 256)

/* peak_detector.py mirrors this struct. */
typedef struct {
    double period, slack, stop_time, last_change, still_until;
    double opening, longest, reach, next_look, span_end, last_jump, span_start, time, step, kick;
    int looking, again, bent, looks, points, may_split, every_period, pwm;
    int output_count, size, regulated_count, column_count, count;
    long long samples;
    const double *edges, *anchor_values, *anchor_times, *slopes; /* the last three of V* */
    const int *regulated, *watched, *groups, *sources;
    double *table, *tip, *sample_table, *sample_tip, *tallies;
    double *values, *sampled_u, *now, *shared, *y, *slope, *sampled, *moved;
    double *lowest, *highest, *bottom, *top, *fall, *rise, *tolerance, *kept;
} kp_detector;

/* Unlike fmin and fmax these compile to one instruction. They too pass over a NaN in `b`. */
static inline double lesser(double a, double b) { return b < a ? b : a; }
static inline double greater(double a, double b) { return b > a ? b : a; }

static inline void assign(double *restrict to, const double *restrict from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static inline void widen(double *restrict lowest, double *restrict highest,
                         const double *restrict values, int count) {
    for (int i = 0; i < count; i++) {
        lowest[i] = lesser(lowest[i], values[i]);
        highest[i] = greater(highest[i], values[i]);
    }
}

/* Takes a point into an envelope, after beginning each bin that starts before `until`. */
static void add(const kp_detector *d, double *table, double *tip, double time, double until,
                int jump) {
    const int n = d->column_count;
    const double *last = tip + 2;
    ptrdiff_t bins = (ptrdiff_t)tip[0];
    for (; !bins || d->edges[bins] < until; bins++) {
        double *crossing = table + 2 * n * bins;
        assign(crossing, d->values, n);
        if (bins && !jump) {
            const double share = greater(0, (d->edges[bins] - tip[1]) / (time - tip[1]));
            for (int i = 0; i < n; i++) crossing[i] = last[i] + share * (d->values[i] - last[i]);
            widen(crossing - 2 * n, crossing - n, crossing, n);
        }
        assign(crossing + n, crossing, n);
    }
    widen(table + 2 * n * (bins - 1), table + 2 * n * bins - n, d->values, n);
    tip[0] = (double)bins;
    tip[1] = time;
    assign(tip + 2, d->values, n);
}

static inline int is_still(const kp_detector *d, double time, const double *outputs,
                           const double *u) {
    if (time >= d->still_until) return 0;
    for (int i = 0; i < d->count; i++) {
        if (fabs(outputs[d->sources[i]] - d->kept[i]) > STILL * d->tolerance[i]) return 0;
    }
    for (int i = 0; i < d->size; i++) {
        if (fabs(u[i] - d->sampled_u[i]) > STILL_INPUT * fabs(u[i])) return 0;
    }
    return 1;
}

static void take(kp_detector *d, double time, const double *outputs, const double *u, int jump) {
    double *deviation = d->values + d->output_count + d->size;
    assign(d->values, outputs, d->output_count);
    assign(d->values + d->output_count, u, d->size);
    for (int i = 0; i < d->regulated_count; i++) {
        const double V_star = d->anchor_values[i] + d->slopes[i] * (time - d->anchor_times[i]);
        deviation[i] = outputs[d->regulated[i]] - V_star;
    }
    for (int i = 0; i < d->count; i++) d->now[i] = d->values[d->watched[i]];
    add(d, d->table, d->tip, time, jump ? time + 8 * d->slack : time - d->slack, jump);
}

static void set_tolerance(kp_detector *d) {
    for (int i = 0; i < d->count; i++) d->shared[i] = 1e-12;
    for (int i = 0; i < d->count; i++) {
        const double size = greater(fabs(d->lowest[i]), fabs(d->highest[i]));
        const double own = greater(TOLERANCE * (d->highest[i] - d->lowest[i]), QUIET * size);
        d->shared[d->groups[i]] = greater(d->shared[d->groups[i]], own);
    }
    for (int i = 0; i < d->count; i++) d->tolerance[i] = d->shared[d->groups[i]];
}

static void adapt(kp_detector *d, double allowed, double step) {
    d->reach = lesser(allowed, 3 * step);
    d->bent |= allowed < d->span_end - d->span_start;
    if (d->points == 2) {
        const double opening = lesser(lesser(allowed, 4 * d->opening), d->period);
        d->opening = greater(opening, SHORTEST * d->period);
    }
    if (allowed < step / 3 && step > d->longest / 8) {
        d->again |= d->longest > 2 * AMONG_CORNERS * d->period;
        d->longest = greater(step / 2, AMONG_CORNERS * d->period);
    }
}

static void follow(kp_detector *d, double time) {
    const double step = time - d->time;
    double excess = 1e-200;
    widen(d->bottom, d->top, d->now, d->count);
    widen(d->lowest, d->highest, d->now, d->count);
    if (time < d->next_look - d->slack || time <= d->time || !d->points) return;
    if (d->points > 1) set_tolerance(d);
    for (int i = 0; i < d->count; i++) {
        const double slope = (d->now[i] - d->y[i]) / step;
        if (d->points > 1) excess = greater(excess, fabs(slope - d->slope[i]) / d->tolerance[i]);
        d->y[i] = d->now[i];
        d->slope[i] = slope;
    }
    d->reach = 2 * step;
    if (d->points > 1) adapt(d, sqrt(4 * (step + d->step) / excess), step);
    d->reach = greater(lesser(d->reach, d->longest), (time - d->span_start) / 256);
    d->reach = greater(greater(d->reach, SHORTEST * d->period), 16 * d->slack);
    d->time = time;
    d->step = step;
    d->points++;
    d->looks++;
}

static void open_finely(kp_detector *d, double time) {
    const int frequent = time - d->last_jump < FREQUENT * d->period;
    d->opening = lesser(d->opening, (frequent ? AFTER_FREQUENT_JUMP : AFTER_JUMP) * d->period);
    d->last_jump = time;
}

static void begin_looking(kp_detector *d) {
    d->looking = 1;
    d->bent = d->points = 0;
    d->span_end = -INFINITY;
    assign(d->bottom, d->now, d->count);
    assign(d->top, d->now, d->count);
}

static void end_looking(kp_detector *d) {
    for (int i = 0; i < d->count; i++) {
        d->fall[i] = lesser(d->sampled[i], d->now[i]) - d->bottom[i];
        d->rise[i] = d->top[i] - greater(d->sampled[i], d->now[i]);
    }
    d->longest = lesser(1.3 * d->longest, d->period);
    d->tallies[0] = greater(d->tallies[0], d->looks);
    d->looking = d->looks = 0;
    set_tolerance(d);
}

static int may_show_more(kp_detector *d, double time) {
    const int settling = time >= d->last_change && !d->pwm;
    const double of_stride = settling && d->bent, of_bend = settling ? 0.125 : 0;
    const double past_kink = time - d->last_jump > d->period + d->slack;
    double *const restrict bends = d->tallies + 1, *const restrict excess = d->shared;
    double *const restrict sampled = d->sampled, *const restrict last_moved = d->moved;
    const int count = d->count;
    int found = 0;
    widen(d->lowest, d->highest, d->now, count);
    for (int i = 0; i < count; i++) {
        const double y = d->now[i], moved = y - sampled[i], bend = fabs(moved - last_moved[i]);
        const double stride = fabs(moved) + bend;
        const double near = greater(y + d->rise[i] - d->highest[i], d->lowest[i] - y + d->fall[i]);
        const double curve = greater(of_stride * stride, of_bend * bend);
        excess[i] = greater(stride + near, curve) - d->tolerance[i];
        bends[i] = greater(bends[i], past_kink * bend);
        sampled[i] = y;
        last_moved[i] = moved;
    }
    for (int i = 0; i < count; i++) found |= excess[i] > 0;
    return found;
}

static int kicked(kp_detector *d, const double *u) {
    const double of_late = d->kick;
    double jump = 0, size = 0;
    for (int i = 0; i < d->size; i++) {
        jump = greater(jump, fabs(u[i] - d->sampled_u[i]));
        size = greater(size, fabs(u[i]));
        d->sampled_u[i] = u[i];
    }
    /* The floor keeps a run at rest clear of subnormal numbers, which are slow. */
    d->kick = greater(greater(0.99 * of_late, jump), 1e-200);
    return jump > 4 * of_late + QUIET * size;
}

KP_EXPORT void kp_detector_see(kp_detector *d, double time, const double *outputs,
                               const double *u) {
    take(d, time, outputs, u, 0);
    if (d->looking) follow(d, time);
}

KP_EXPORT void kp_detector_change(kp_detector *d, double time, const double *outputs,
                                  const double *u, int jumped) {
    take(d, time, outputs, u, 1);
    if (!d->samples || fabs(time - d->last_change) <= 8 * d->slack) {
        assign(d->lowest, d->now, d->count);
        assign(d->highest, d->now, d->count);
    }
    assign(d->sampled, d->now, d->count);
    for (int i = 0; i < d->count; i++) d->moved[i] = 0;
    if (jumped) open_finely(d, time);
    begin_looking(d);
    d->again = 1;
}

KP_APART static void examine(kp_detector *d, double time, const double *outputs, const double *u,
                             int probe) {
    if (!d->samples) {
        kp_detector_change(d, time, outputs, u, 1);
        assign(d->sampled_u, u, d->size);
    }
    take(d, time, outputs, u, 0);
    if (d->sample_table) add(d, d->sample_table, d->sample_tip, time, time - d->slack, 0);
    if (d->looking) {
        follow(d, time);
        end_looking(d);
    }
    const int may_be_new = may_show_more(d, time);
    if (kicked(d, u)) {
        open_finely(d, time);
        d->again = 1;
    }
    if (may_be_new || d->again || probe || (d->pwm && !d->may_split)) begin_looking(d);
    d->still_until = lesser(d->edges[(ptrdiff_t)d->tip[0]], d->stop_time - 2 * d->period);
    for (int i = 0; i < d->count; i++) d->kept[i] = outputs[d->sources[i]];
    d->again = 0;
}

static inline void sample(kp_detector *d, double time, const double *outputs, const double *u) {
    const int probe = d->samples % PROBE_EVERY == 0 || d->every_period;
    if (probe || d->looking || !is_still(d, time, outputs, u)) examine(d, time, outputs, u, probe);
    d->samples++;
}

KP_EXPORT void kp_detector_sample(kp_detector *d, double time, const double *outputs,
                                  const double *u) {
    sample(d, time, outputs, u);
}

KP_EXPORT double kp_detector_plan(kp_detector *d, double time, double corner) {
    if (!d->may_split) return corner;
    if (time >= d->span_end - d->slack) {
        const int worthwhile = corner - time > lesser(d->opening, d->period) / 64;
        const double first = lesser(lesser(d->opening, d->longest), FIRST_SHARE * (corner - time));
        d->span_start = d->time = time;
        d->span_end = corner;
        d->points = 1;
        assign(d->y, d->now, d->count);
        d->next_look = worthwhile ? time + greater(first, 16 * d->slack) : corner;
    } else if (time >= d->next_look - d->slack) {
        d->next_look = time + (corner - time) / ceil((corner - time) / d->reach);
    }
    return d->next_look;
}

#endif
