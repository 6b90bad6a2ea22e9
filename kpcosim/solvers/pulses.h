/* Finds where an event indicator first crosses zero within a step.
 *
 * Two crossings in one step hide each other, and the error control cannot see them: a PWM carrier
 * moves no state. So the indicators are followed along the step, in stretches of their own. A
 * stretch is halved if an indicator bends much for its distance from zero, or if it could have gone
 * to zero and back at the speed that it has lately shown.
 */
#ifndef KP_PULSES_H
#define KP_PULSES_H

#include "course.h"

/* A step of a course, in time since the call's start. Without rates the path is straight. */
typedef struct {
    double from;
    double to;
    const double *x0;
    const double *x1;
    const double *rates0;
    const double *rates1;
    const double *z1; /* the indicators at its end */
} kp_path;

typedef struct {
    double *x;
    double *left;
    double *middle;
    double *right;
    double *speeds;         /* of each indicator, lately */
    double *sizes;          /* the largest that each has had */
    double *slopes;         /* over the end of the last stretch; NaN after a crossing */
    double reach;           /* the length of the next stretch */
    double phase;           /* from 0 to 1: where its inner point lies */
} kp_scan;

/* How many values kp_scan_open takes from `block`. */
static inline int kp_scan_values(const kp_system *system) {
    return system->states + 6 * system->indicator_count;
}

void kp_scan_open(kp_scan *scan, const kp_system *system, double **block);

/* Sets `found` to a time just after the path's first crossing, or to its end if it has none. */
int kp_scan_path(kp_scan *scan, kp_course *c, const kp_path *path, double *found);

#endif
