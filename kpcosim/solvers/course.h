/* A system on its way through time: its state, inputs, clock and pending events.
 * Both the error-controlled solver and the midpoint rule move one along. */
#ifndef KP_COURSE_H
#define KP_COURSE_H

#include "kp_native.h"
#include "ode.h"

typedef struct {
    kp_plant plant; /* first, so that a course's address is its plant's */
    kp_system *system;
    double *x;              /* this and the next two are Python's arrays */
    double *v;
    double *slopes;
    double *held;           /* v at `start` */
    double *z;              /* the indicators at `now` */
    double start;           /* of the present call */
    double step;
    double now;             /* the last time that the system has accepted */
    double next_time;       /* of a time event */
    int ramping;
} kp_course;

/* Puts `now` on the failure that has just been noted, and returns 1. */
int kp_course_failed(kp_course *c);

/* Takes `inputs + indicator_count` values from `block`, and handles the event at time 0. */
int kp_course_open(kp_course *c, kp_system *system, double *x, double *v, double *slopes,
                   double **block);

/* Takes on a call's inputs and handles the events at its start. `changed` says whether f did. */
int kp_course_begin(kp_course *c, double time, double step, const double *inputs,
                    const double *slopes, int *changed);

/* Sets v for `elapsed` after the call's start, and returns the time to tell the system. */
double kp_course_at(kp_course *c, double elapsed);

/* Whether the next time event comes before the call's end, by more than round-off. */
int kp_course_interrupted(const kp_course *c);

/* Handles an event at `now`, in which the inputs go from v to `after`. */
int kp_course_update(kp_course *c, const double *after);

/* The indicators at x, `elapsed` after the call's start. */
int kp_course_indicators(kp_course *c, double elapsed, const double *x, double *z);

/* A kp_rhs. */
int kp_course_derivatives(void *course, double t, const double *x, double *dx);

/* An event is due where an indicator passes between > 0 and <= 0. */
static inline int kp_crossed(double before, double after) { return (before > 0) != (after > 0); }

/* The first indicator that is on another side in `z` than at `now`, or -1. */
int kp_course_crossed(const kp_course *c, const double *z);

#endif
