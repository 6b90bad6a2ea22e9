/* Calling a kernel, which is compiled or else a Python function. See callbacks.py. */
#ifndef KP_KERNELS_H
#define KP_KERNELS_H

#include <stddef.h>

#include "kp_native.h"

/* `in` has room for the coefficients after its `count` arguments. `pending` is NULL for a compiled
 * kernel, which cannot fail. A Python function clears it when it succeeds. */
static inline int kp_run_kernel(const kp_kernel *kernel, const double **in, int count, double *out,
                                int *pending, kp_failure *failure) {
    in[count] = kernel->coefficients;
    if (pending) *pending = 1;
    kernel->evaluate(in, &out, kernel->work);
    if (!pending || !*pending) return 0;
    kp_fail(failure, KP_OTHER, 0, 0);
    failure->detail = "a Python function failed";
    return 1;
}

#endif
