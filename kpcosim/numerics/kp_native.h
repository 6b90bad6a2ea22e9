/* What the compiled parts know of each other: protocols.py in C. abi.py mirrors these structs. */
#ifndef KP_NATIVE_H
#define KP_NATIVE_H

#if defined(_WIN32)
#define KP_EXPORT __declspec(dllexport)
#else
#define KP_EXPORT __attribute__((visibility("default")))
#endif

#define KP_MESSAGE_SIZE 512

/* A compiled CasADi function. Its last input is `coefficients`. */
typedef struct {
    void (*evaluate)(const double *const *in, double *const *out, double *work);
    const double *coefficients;
    double *work;
} kp_kernel;

/* Below, each function returns 0, or nonzero with its reason in `message`. */

typedef struct {
    void *self;
    int (*read)(void *self, double *outputs);
    /* `slopes` is NULL while all inputs are held. */
    int (*advance)(void *self, double time, double step, const double *inputs,
                   const double *slopes);
    char message[KP_MESSAGE_SIZE];
} kp_plant;

typedef struct {
    void *self;
    int states, inputs, outputs, indicator_count;
    int (*derivatives)(void *self, double t, const double *x, const double *v, double *dx);
    int (*observe)(void *self, double t, const double *x, const double *v, double *y);
    /* `dv` is NULL while all inputs are held. */
    int (*output_rates)(void *self, double t, const double *x, const double *v, const double *dx,
                        const double *dv, double *dy);
    int (*indicators)(void *self, double t, const double *x, const double *v, double *z);
    int (*complete_step)(void *self, double t, const double *x, const double *v, int *event);
    /* Overwrites `x`. */
    int (*update)(void *self, double t, double *x, const double *before, const double *after,
                  double *next_time);
    char message[KP_MESSAGE_SIZE];
} kp_system;

#endif
