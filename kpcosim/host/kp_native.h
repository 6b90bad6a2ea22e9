/* What the compiled parts know of each other: protocols.py in C. abi.py mirrors these structs. */
#ifndef KP_NATIVE_H
#define KP_NATIVE_H

#if defined(_WIN32)
#define KP_EXPORT __declspec(dllexport)
#else
#define KP_EXPORT __attribute__((visibility("default")))
#endif

/* For a rare path, so that its caller stays small. */
#define KP_APART __attribute__((noinline))

/* The kinds of failures.py, which has their words. 0 is none. */
enum {
    KP_OTHER = 1, KP_REFUSED, KP_TERMINATED, KP_STUCK, KP_RESTLESS, KP_UNEVEN, KP_NOT_WHOLE,
    KP_NOT_FINITE, KP_NO_PROGRESS, KP_CHATTER, KP_EVENT_BURST, KP_EVENT_IN_STEP, KP_NO_SOLUTION,
    KP_SINGULAR, KP_WRONG_STEP, KP_EVENT_LOOP, KP_ALGEBRAIC_LOOP
};

/* All layers of one plant share one of these. The outermost sets the time. */
typedef struct {
    int kind;
    int index;
    double value;
    double time;
    const char *detail;
} kp_failure;

static inline int kp_fail(kp_failure *failure, int kind, int index, double value) {
    const kp_failure found = {kind, index, value, 0, ""};
    *failure = found;
    return 1;
}

/* The next `count` values of a block that is being shared out. */
static inline double *kp_take(double **block, int count) {
    *block += count;
    return *block - count;
}

/* A compiled CasADi function. Its last input is `coefficients`. */
typedef struct {
    void (*evaluate)(const double *const *in, double *const *out, double *work);
    const double *coefficients;
    double *work;
} kp_kernel;

/* Below, each function returns 0, or nonzero with its reason in `failure`. */

typedef struct {
    void *self;
    int (*read)(void *self, double *outputs);
    /* `slopes` is NULL while all inputs are held. */
    int (*advance)(void *self, double time, double step, const double *inputs,
                   const double *slopes);
    kp_failure *failure;
} kp_plant;

typedef struct {
    void *self;
    int states;
    int inputs;
    int outputs;
    int indicator_count;
    int (*derivatives)(void *self, double t, const double *x, const double *v, double *dx);
    int (*observe)(void *self, double t, const double *x, const double *v, double *y);
    /* Only a system under a law needs this. `dv` is NULL while all inputs are held. */
    int (*output_rates)(void *self, double t, const double *x, const double *v, const double *dx,
                        const double *dv, double *dy);
    int (*indicators)(void *self, double t, const double *x, const double *v, double *z);
    int (*complete_step)(void *self, double t, const double *x, const double *v, int *event);
    /* Overwrites `x`. */
    int (*update)(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time);
    kp_failure *failure;
} kp_system;

#endif
