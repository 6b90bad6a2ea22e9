/* Newton's method on a slope that is a Python function, for newton.py. */
#include "kernels.h"
#include "newton.h"

typedef struct {
    kp_newton newton;
    kp_kernel slope;
    int *pending;
} stepper;

static int slope(void *self, const double *x0, const double *x1, double *g) {
    stepper *p = self;
    const double *in[3] = {x0, x1};
    return kp_run_kernel(&p->slope, in, 2, g, p->pending, p->newton.failure);
}

KP_EXPORT size_t kp_stepper_bytes(const int *plan) {
    return sizeof(stepper) + kp_newton_values(plan) * sizeof(double);
}

KP_EXPORT void kp_stepper_open(stepper *p, const kp_kernel *kernel, int *pending,
                               kp_failure *failure, const int *plan, const double *nominals,
                               double period) {
    double *block = (double *)(p + 1);
    p->slope = *kernel;
    p->pending = pending;
    kp_newton_open(&p->newton, slope, p, failure, plan, nominals, period, &block);
}

KP_EXPORT int kp_stepper_step(stepper *p, double *x) {
    return kp_newton_step(&p->newton, x, p->newton.period);
}
