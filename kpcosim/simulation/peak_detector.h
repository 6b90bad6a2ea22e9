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

/* How closely the straight lines between two looks must follow a signal. */
#define TOLERANCE 3e-4        /* of its range: 1.5% of the settling band */
#define SOLVER_NOISE 1e-7     /* of its size: a movement this small is the solver's */
#define LEAST_TOLERANCE 1e-12 /* for a signal that is zero throughout */
#define NEVER_ZERO 1e-200     /* keeps clear of 0 / 0, and of subnormal numbers, which are slow */

/* Which samples are examined, and which periods are looked into. */
#define STILL 0.25       /* of the tolerance: a sample that has moved less adds nothing */
#define STILL_INPUT 1e-6 /* the same for u, of its size */
#define PROBE_EVERY 61   /* samples; a prime, so that it keeps step with no cycle of a law */
#define BULGE 0.125      /* of its second difference, by which a parabola leaves its chord */
#define INPUT_JUMP 4     /* a step of u that is so many times the recent ones is a jump */
#define INPUT_MEMORY 0.99 /* of the recent steps of u, that is left after each examined sample */

/* The first step into a span, in periods. Nothing tells how fast a plant answers a jump, so the
 * first look after it is early. */
#define AFTER_JUMP (1. / 4096)
#define AFTER_FREQUENT_JUMP (1. / 64)
#define FREQUENT 16          /* periods since the last jump, within which a jump is frequent */
#define FIRST_SHARE 0.381966 /* of a span; uneven, so that no regular wave looks straight */
#define SHORT_SPAN 64        /* a span that is so many times shorter than that step gets no look */

/* Limits on each step, which bound the cost of a period. */
#define SHORTEST 1e-6            /* periods */
#define AMONG_CORNERS (1. / 256) /* periods: the least `longest_step`, under kinks of the plant's */
#define LEAST_SHARE (1. / 256)   /* of the way from the span's start */
#define RECOVERY 1.3             /* by which `longest_step` grows again with each period */

/* peak_detector.py mirrors this struct. Times are in seconds. */
typedef struct {
    double period;
    double slack; /* two times that differ by less are the same instant */
    double stop_time;
    double last_change; /* of the scenario, from which the run settles */
    double still_until; /* from then on a sample is examined, even if it has not moved */

    double first_step;    /* into a span */
    double longest_step;  /* between two looks */
    double next_step;     /* that the curvature allows */
    double next_look;     /* its time */
    double span_end;
    double last_jump;     /* its time, of u or of what the scenario drives */
    double span_start;
    double time;          /* of the last look */
    double step;          /* that has led to it */
    double recent_u_step; /* the largest from one sample to the next, which fades */

    int looking;      /* into this period */
    int look_again;   /* into the next one, whatever its sample shows */
    int curved;       /* whether a span of the last period that was looked into needed looks */
    int looks;        /* in this period */
    int points;       /* in this span, with its start */
    int may_split;    /* 0 for a plant whose steps must stay as they are */
    int every_period; /* 1 to look into each, where the period is no sampling period */
    int pwm;

    int output_count;
    int size;            /* of u */
    int regulated_count; /* outputs that have a V* */
    int column_count;    /* of an envelope: the outputs, u, and each V - V* */
    int count;           /* of the watched columns, whose curvature sets the steps */
    long long samples;   /* so far */

    const double *edges;         /* of the envelope's bins, of which the last is infinite */
    const double *anchor_values; /* V* is anchor_values + slopes * (time - anchor_times) */
    const double *anchor_times;
    const double *slopes;
    const int *regulated; /* the output behind each V - V* */
    const int *watched;   /* the numbers of those columns */
    const int *groups;    /* watched columns with the same number share one tolerance */
    const int *sources;   /* the output behind each watched column */

    double *table;        /* the envelope: for each bin the lowest values, then the highest */
    double *tip;          /* the number of bins begun, then the last point's time and values */
    double *sample_table; /* the same two of the samples alone, or NULL */
    double *sample_tip;
    double *tallies;      /* the most looks in a period, then each largest second difference */
    double *values;       /* of all columns, at the last point */
    double *sampled_u;    /* at the last examined sample */

    /* Each of the rest has a value for each watched column. */
    double *now; /* at the last point */
    double *scratch;
    double *y;       /* at the last look */
    double *slope;   /* on the way to it */
    double *sampled; /* at the last examined sample */
    double *moved;   /* on the way to it */
    double *lowest;  /* since the start, or since `last_change` once that has come */
    double *highest;
    double *bottom;  /* the same two in the period that is looked into */
    double *top;
    double *fall;    /* how far `bottom` was below both samples of its period */
    double *rise;    /* how far `top` was above them */
    double *tolerance;
    double *examined; /* the column's output at the last examined sample */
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

/* Takes a point into an envelope, after beginning each bin that starts before `until`. Unless there
 * is a jump, the line from the last point gives the values at which one bin ends and the next
 * begins. */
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

/* Whether a sample is so near the last examined one that it can be passed over. */
static inline int is_still(const kp_detector *d, double time, const double *outputs,
                           const double *u) {
    if (time >= d->still_until) return 0;
    for (int i = 0; i < d->count; i++) {
        if (fabs(outputs[d->sources[i]] - d->examined[i]) > STILL * d->tolerance[i]) return 0;
    }
    for (int i = 0; i < d->size; i++) {
        if (fabs(u[i] - d->sampled_u[i]) > STILL_INPUT * fabs(u[i])) return 0;
    }
    return 1;
}

/* Takes a point into `values`, `now` and the envelope. A jump at an edge is in the later bin. */
static void take(kp_detector *d, double time, const double *outputs, const double *u, int jump) {
    double *deviation = d->values + d->output_count + d->size;
    assign(d->values, outputs, d->output_count);
    assign(d->values + d->output_count, u, d->size);
    for (int i = 0; i < d->regulated_count; i++) {
        const double V_star = d->anchor_values[i] + d->slopes[i] * (time - d->anchor_times[i]);
        deviation[i] = outputs[d->regulated[i]] - V_star;
    }
    for (int i = 0; i < d->count; i++) d->now[i] = d->values[d->watched[i]];
    const double until = jump ? time + 8 * d->slack : time - d->slack;
    add(d, d->table, d->tip, time, until, jump);
}

/* From the ranges so far. Each column gets the largest of its group. */
static void set_tolerance(kp_detector *d) {
    for (int i = 0; i < d->count; i++) d->scratch[i] = LEAST_TOLERANCE;
    for (int i = 0; i < d->count; i++) {
        const double size = greater(fabs(d->lowest[i]), fabs(d->highest[i]));
        const double range = d->highest[i] - d->lowest[i];
        const double tolerance = greater(TOLERANCE * range, SOLVER_NOISE * size);
        d->scratch[d->groups[i]] = greater(d->scratch[d->groups[i]], tolerance);
    }
    for (int i = 0; i < d->count; i++) d->tolerance[i] = d->scratch[d->groups[i]];
}

/* After a `step`, at whose end the curvature has `allowed` one of this length. */
static void adapt(kp_detector *d, double allowed, double step) {
    d->next_step = lesser(allowed, 3 * step);
    d->curved |= allowed < d->span_end - d->span_start;
    if (d->points == 2) {
        const double first_step = lesser(lesser(allowed, 4 * d->first_step), d->period);
        d->first_step = greater(first_step, SHORTEST * d->period);
    }
    /* A long step was far too long: the plant has a corner of its own, which nothing foretells. */
    if (allowed < step / 3 && step > d->longest_step / 8) {
        d->look_again |= d->longest_step > 2 * AMONG_CORNERS * d->period;
        d->longest_step = greater(step / 2, AMONG_CORNERS * d->period);
    }
}

/* Takes a look, and chooses the next step. With y'' from the last two slopes, a chord of length h
 * errs by y'' h^2 / 8, which is to stay within the tolerance. */
static void follow(kp_detector *d, double time) {
    const double step = time - d->time;
    double bend = NEVER_ZERO; /* the largest change of a slope, in tolerances a second */
    widen(d->bottom, d->top, d->now, d->count);
    widen(d->lowest, d->highest, d->now, d->count);
    if (time < d->next_look - d->slack || time <= d->time || !d->points) return;
    if (d->points > 1) set_tolerance(d);
    for (int i = 0; i < d->count; i++) {
        const double slope = (d->now[i] - d->y[i]) / step;
        if (d->points > 1) bend = greater(bend, fabs(slope - d->slope[i]) / d->tolerance[i]);
        d->y[i] = d->now[i];
        d->slope[i] = slope;
    }
    d->next_step = 2 * step;
    if (d->points > 1) adapt(d, sqrt(4 * (step + d->step) / bend), step);
    d->next_step = lesser(d->next_step, d->longest_step);
    d->next_step = greater(d->next_step, LEAST_SHARE * (time - d->span_start));
    d->next_step = greater(d->next_step, SHORTEST * d->period);
    d->next_step = greater(d->next_step, 16 * d->slack);
    d->time = time;
    d->step = step;
    d->points++;
    d->looks++;
}

/* Makes the first look after a jump an early one. */
static void note_jump(kp_detector *d, double time) {
    const int frequent = time - d->last_jump < FREQUENT * d->period;
    const double periods = frequent ? AFTER_FREQUENT_JUMP : AFTER_JUMP;
    d->first_step = lesser(d->first_step, periods * d->period);
    d->last_jump = time;
}

static void begin_looking(kp_detector *d) {
    d->looking = 1;
    d->points = 0;
    d->curved = 0;
    d->span_end = -INFINITY;
    assign(d->bottom, d->now, d->count);
    assign(d->top, d->now, d->count);
}

static void end_looking(kp_detector *d) {
    for (int i = 0; i < d->count; i++) {
        d->fall[i] = lesser(d->sampled[i], d->now[i]) - d->bottom[i];
        d->rise[i] = d->top[i] - greater(d->sampled[i], d->now[i]);
    }
    d->longest_step = lesser(RECOVERY * d->longest_step, d->period);
    d->tallies[0] = greater(d->tallies[0], d->looks);
    d->looks = 0;
    d->looking = 0;
    set_tolerance(d);
}

/* Whether the next period may pass the extremes so far, if it moves as the last one did. While the
 * run settles, also whether it may leave its chord, since the settling time depends on that.
 *
 * The conditions are factors of 0 or 1, so that the loop has no branch and is vectorized. */
static int may_show_more(kp_detector *d, double time) {
    const int settling = time >= d->last_change && !d->pwm;
    const double of_stride = settling && d->curved;
    const double of_bend = settling ? BULGE : 0;
    const double past_kink = time - d->last_jump > d->period + d->slack;
    double *const restrict bends = d->tallies + 1;
    double *const restrict excess = d->scratch;
    double *const restrict sampled = d->sampled;
    double *const restrict last_moved = d->moved;
    const int count = d->count;
    int found = 0;
    widen(d->lowest, d->highest, d->now, count);
    for (int i = 0; i < count; i++) {
        const double y = d->now[i];
        const double moved = y - sampled[i];
        const double bend = fabs(moved - last_moved[i]);
        const double stride = fabs(moved) + bend;
        const double above = y + d->rise[i] - d->highest[i];
        const double below = d->lowest[i] - y + d->fall[i];
        const double beyond = greater(above, below);
        const double curve = greater(of_stride * stride, of_bend * bend);
        excess[i] = greater(stride + beyond, curve) - d->tolerance[i];
        bends[i] = greater(bends[i], past_kink * bend);
        sampled[i] = y;
        last_moved[i] = moved;
    }
    for (int i = 0; i < count; i++) found |= excess[i] > 0;
    return found;
}

static int input_has_jumped(kp_detector *d, const double *u) {
    const double recent = d->recent_u_step;
    double jump = 0;
    double size = 0;
    for (int i = 0; i < d->size; i++) {
        jump = greater(jump, fabs(u[i] - d->sampled_u[i]));
        size = greater(size, fabs(u[i]));
        d->sampled_u[i] = u[i];
    }
    d->recent_u_step = greater(greater(INPUT_MEMORY * recent, jump), NEVER_ZERO);
    return jump > INPUT_JUMP * recent + SOLVER_NOISE * size;
}

/* A point on the way, before this instant's changes. */
KP_EXPORT void kp_detector_see(kp_detector *d, double time, const double *outputs,
                               const double *u) {
    take(d, time, outputs, u, 0);
    if (d->looking) follow(d, time);
}

/* The same point after them. `jumped` is 0 if only slopes have changed. */
KP_EXPORT void kp_detector_change(kp_detector *d, double time, const double *outputs,
                                  const double *u, int jumped) {
    take(d, time, outputs, u, 1);
    if (!d->samples || fabs(time - d->last_change) <= 8 * d->slack) {
        assign(d->lowest, d->now, d->count);
        assign(d->highest, d->now, d->count);
    }
    assign(d->sampled, d->now, d->count);
    for (int i = 0; i < d->count; i++) d->moved[i] = 0;
    if (jumped) note_jump(d, time);
    begin_looking(d);
    d->look_again = 1;
}

/* Takes a sample, and decides whether to look into the period that begins with it. */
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
    if (input_has_jumped(d, u)) {
        note_jump(d, time);
        d->look_again = 1;
    }
    if (may_be_new || d->look_again || probe || (d->pwm && !d->may_split)) begin_looking(d);
    d->still_until = lesser(d->edges[(ptrdiff_t)d->tip[0]], d->stop_time - 2 * d->period);
    for (int i = 0; i < d->count; i++) d->examined[i] = outputs[d->sources[i]];
    d->look_again = 0;
}

/* The point at a period's start, with the input from then on. */
static inline void sample(kp_detector *d, double time, const double *outputs, const double *u) {
    const int probe = d->samples % PROBE_EVERY == 0 || d->every_period;
    if (probe || d->looking || !is_still(d, time, outputs, u)) examine(d, time, outputs, u, probe);
    d->samples++;
}

KP_EXPORT void kp_detector_sample(kp_detector *d, double time, const double *outputs,
                                  const double *u) {
    sample(d, time, outputs, u);
}

/* While `looking`, the time of the next look. The next kink is at `corner`. */
KP_EXPORT double kp_detector_plan(kp_detector *d, double time, double corner) {
    if (!d->may_split) return corner;
    if (time >= d->span_end - d->slack) { /* a new span */
        const int worthwhile = corner - time > lesser(d->first_step, d->period) / SHORT_SPAN;
        const double allowed = lesser(d->first_step, d->longest_step);
        const double first = lesser(allowed, FIRST_SHARE * (corner - time));
        d->time = time;
        d->span_start = time;
        d->span_end = corner;
        d->points = 1;
        assign(d->y, d->now, d->count);
        d->next_look = worthwhile ? time + greater(first, 16 * d->slack) : corner;
    } else if (time >= d->next_look - d->slack) { /* the rest of the span, in equal steps */
        d->next_look = time + (corner - time) / ceil((corner - time) / d->next_step);
    }
    return d->next_look;
}

#endif
