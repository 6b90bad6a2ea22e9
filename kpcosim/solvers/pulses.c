#include "pulses.h"

#include <math.h>

#define SHORTEST 1e-6 /* stretch, relative to the call's step */
#define MEMORY 0.7    /* the share of an indicator's speed that is kept from stretch to stretch */
#define TRAVEL 0.25   /* of an indicator in a stretch, relative to its size */
#define BEND 0.25     /* off its chord, relative to its distance from zero */
#define STRAIGHT 0.02 /* the same relative to its change, for one that comes close to zero */
#define DEPTH 1e-9    /* of the least pulse that counts, relative to the indicator's size */
#define NOISE 1e-14
/* Moves the point inside a stretch, so that no carrier keeps in step with it. */
#define GOLDEN 0.6180339887498949

void kp_scan_open(kp_scan *s, const kp_system *system, double **block) {
    s->x = kp_take(block, system->states);
    s->left = kp_take(block, system->indicator_count);
    s->middle = kp_take(block, system->indicator_count);
    s->right = kp_take(block, system->indicator_count);
    s->speeds = kp_take(block, system->indicator_count);
    s->slopes = kp_take(block, system->indicator_count);
    s->sizes = kp_take(block, system->indicator_count);
}

/* The indicators at a time within the path, with the state on Hermite's cubic. */
static int indicators(kp_scan *s, kp_course *c, const kp_path *p, double elapsed, double *z) {
    const double h = p->to - p->from;
    const double a = (elapsed - p->from) / h;
    for (int i = 0; i < c->system->states; i++) {
        const double rise = p->x1[i] - p->x0[i];
        const double bend =
            p->rates0 ? (1 - a) * (h * p->rates0[i] - rise) - a * (h * p->rates1[i] - rise) : 0;
        s->x[i] = p->x0[i] + a * (rise + (1 - a) * bend);
    }
    return kp_course_indicators(c, elapsed, s->x, z);
}

/* The most that indicator i has lately shown, this stretch included. */
static double speed(const kp_scan *s, int i, double first, double second) {
    const double seen = fmax(fabs(s->middle[i] - s->left[i]) / first,
                             fabs(s->right[i] - s->middle[i]) / second);
    return isfinite(seen) ? fmax(seen, s->speeds[i]) : s->speeds[i];
}

/* `first` and `second` are the times between the three points of a stretch. */
static int may_hide_pulse(const kp_scan *s, const kp_course *c, int i, double first,
                          double second) {
    /* The distances from zero, on the side where the indicator began. */
    const double side = c->z[i] > 0 ? 1 : -1;
    const double left = side * s->left[i];
    const double middle = side * s->middle[i];
    const double right = side * s->right[i];
    const double least = fmin(fmin(left, middle), right);
    const double change = fabs(right - left);
    const double depth = DEPTH * fmax(s->sizes[i], middle) + NOISE;

    const double off_chord = fabs(middle - (left * second + right * first) / (first + second));
    if (off_chord > fmax(BEND * least, STRAIGHT * change) + depth) return 1;
    /* The middle of an S lies on the chord, and only the stretch before tells. */
    const double off_tangent = fabs(middle - left - side * s->slopes[i] * first);
    if (off_tangent > fmax(least, BEND * change) + depth) return 1;

    const double fastest = speed(s, i, first, second);
    if (fastest * first - left - middle > depth) return 1;
    if (kp_crossed(c->z[i], s->right[i])) return 0;
    if (fastest * second - middle - right > depth) return 1;
    /* It may also come back faster than it goes, as a saw tooth does. */
    return (left - middle) / first * second - middle > depth;
}

static int any_may_hide_pulse(const kp_scan *s, const kp_course *c, double first, double second) {
    for (int i = 0; i < c->system->indicator_count; i++)
        if (may_hide_pulse(s, c, i, first, second)) return 1;
    return 0;
}

/* Keeps what a stretch has shown of each indicator, and chooses the next one's length by that. */
static void learn(kp_scan *s, const kp_course *c, double first, double second, double length) {
    s->reach = fmax(s->reach, 2 * length);
    for (int i = 0; i < c->system->indicator_count; i++) {
        const double fastest = speed(s, i, first, second);
        const int crossed = kp_crossed(c->z[i], s->right[i]);
        s->slopes[i] = crossed ? NAN : (s->right[i] - s->middle[i]) / second;
        if (isfinite(s->middle[i])) s->sizes[i] = fmax(s->sizes[i], fabs(s->middle[i]));
        if (fastest > 0) s->reach = fmin(s->reach, (TRAVEL * s->sizes[i] + NOISE) / fastest);
        s->speeds[i] = MEMORY * fastest;
    }
}

int kp_scan_path(kp_scan *s, kp_course *c, const kp_path *path, double *found) {
    const int count = c->system->indicator_count;
    const double shortest = SHORTEST * c->step;
    kp_copy(s->left, c->z, count);
    *found = path->from;
    while (*found < path->to) {
        s->reach = fmax(s->reach, shortest);
        s->phase += s->phase + GOLDEN < 1 ? GOLDEN : GOLDEN - 1;
        const double start = *found;
        const double end = fmin(start + s->reach, path->to);
        const double length = end - start;
        const double first = (0.3 + 0.4 * s->phase) * length;
        const double second = length - first;
        const int may_shorten = length > 2 * shortest;

        if (indicators(s, c, path, start + first, s->middle)) return 1;
        if (kp_course_crossed(c, s->middle) >= 0) {
            if (may_shorten) {
                s->reach = first;
                continue;
            }
            for (int i = 0; i < count; i++) s->slopes[i] = NAN;
            *found = start + first;
            return 0;
        }

        if (end == path->to) kp_copy(s->right, path->z1, count);
        else if (indicators(s, c, path, end, s->right)) return 1;
        if (may_shorten && any_may_hide_pulse(s, c, first, second)) {
            s->reach = length / 2;
            continue;
        }
        *found = end;
        learn(s, c, first, second, length);
        if (kp_course_crossed(c, s->right) >= 0) return 0;
        kp_copy(s->left, s->right, count);
    }
    return 0;
}
