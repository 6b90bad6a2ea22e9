#include "pulses.h"

#include <math.h>
#include <string.h>

#define SHORTEST 1e-6
#define MEMORY 0.7
#define TRAVEL 0.25
#define BEND 0.25
#define STRAIGHT 0.02
#define DEPTH 1e-9
#define NOISE 1e-14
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

/* On Hermite's cubic. */
static int indicators(kp_scan *s, kp_course *c, const kp_path *p, double elapsed, double *z) {
    const double h = p->to - p->from, a = (elapsed - p->from) / h;
    for (int i = 0; i < c->system->states; i++) {
        const double rise = p->x1[i] - p->x0[i];
        const double bend =
            p->rates0 ? (1 - a) * (h * p->rates0[i] - rise) - a * (h * p->rates1[i] - rise) : 0;
        s->x[i] = p->x0[i] + a * (rise + (1 - a) * bend);
    }
    return kp_course_indicators(c, elapsed, s->x, z);
}

static double speed(const kp_scan *s, int i, double first, double second) {
    const double seen = fmax(fabs(s->middle[i] - s->left[i]) / first,
                             fabs(s->right[i] - s->middle[i]) / second);
    return isfinite(seen) ? fmax(seen, s->speeds[i]) : s->speeds[i];
}

static int may_hide_pulse(const kp_scan *s, const kp_course *c, double first, double second) {
    for (int i = 0; i < c->system->indicator_count; i++) {
        const double side = c->z[i] > 0 ? 1 : -1, fastest = speed(s, i, first, second);
        const double a = side * s->left[i], b = side * s->middle[i], z = side * s->right[i];
        const double depth = DEPTH * fmax(s->sizes[i], b) + NOISE;
        const double off = fabs(b - (a * second + z * first) / (first + second));
        if (off > fmax(BEND * fmin(fmin(a, b), z), STRAIGHT * fabs(z - a)) + depth) return 1;
        const double surprise = fabs(b - a - side * s->slopes[i] * first);
        if (surprise > fmax(fmin(fmin(a, b), z), BEND * fabs(z - a)) + depth) return 1;
        if (fastest * first - a - b > depth) return 1;
        if ((s->right[i] > 0) != (c->z[i] > 0)) continue;
        if (fastest * second - b - z > depth || (a - b) / first * second - b > depth) return 1;
    }
    return 0;
}

int kp_scan_path(kp_scan *s, kp_course *c, const kp_path *path, double *found) {
    const int count = c->system->indicator_count;
    const size_t bytes = (size_t)count * sizeof(double);
    const double shortest = SHORTEST * c->step;
    memcpy(s->left, c->z, bytes);
    for (double at = *found = path->from; at < path->to; at = *found) {
        s->reach = fmax(s->reach, shortest);
        s->phase += s->phase + GOLDEN < 1 ? GOLDEN : GOLDEN - 1;
        const double end = fmin(at + s->reach, path->to), h = end - at;
        const double first = (0.3 + 0.4 * s->phase) * h, second = h - first;
        if (indicators(s, c, path, at + first, s->middle)) return 1;
        const int early = kp_course_crossed(c, s->middle) >= 0;
        if (end == path->to) memcpy(s->right, path->z1, bytes);
        else if (!early && indicators(s, c, path, end, s->right)) return 1;
        if (h > 2 * shortest && (early || may_hide_pulse(s, c, first, second))) {
            s->reach = early ? first : h / 2;
            continue;
        }
        *found = early ? at + first : end;
        for (int i = 0; i < count; i++) {
            const int ends = early || (s->right[i] > 0) != (c->z[i] > 0);
            s->slopes[i] = ends ? NAN : (s->right[i] - s->middle[i]) / second;
        }
        if (early) return 0;
        s->reach = fmax(s->reach, 2 * h);
        for (int i = 0; i < count; i++) {
            const double fastest = speed(s, i, first, second);
            if (isfinite(s->middle[i])) s->sizes[i] = fmax(s->sizes[i], fabs(s->middle[i]));
            if (fastest > 0) s->reach = fmin(s->reach, (TRAVEL * s->sizes[i] + NOISE) / fastest);
            s->speeds[i] = MEMORY * fastest;
        }
        if (kp_course_crossed(c, s->right) >= 0) return 0;
        memcpy(s->left, s->right, bytes);
    }
    return 0;
}
