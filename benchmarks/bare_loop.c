/* The least that a sampled run of a four-node ring can do: read, control, record, set, step. */
#include <string.h>

#include "kp_native.h"

typedef int (*get_real)(void *, const unsigned *, size_t, double *);
typedef int (*set_real)(void *, const unsigned *, size_t, const double *);
typedef int (*do_step)(void *, double, double, int);

/* `law` is u*, the share of w that is kept, and the gain on z. */
static void stabilize(double *w, const double *law, const double *a, const double *b,
                      const double *c, double *u) {
    for (int i = 0; i < 4; i++) {
        const double z = (c[i] - a[i]) * (a[4 + i] + b[4 + i]) - (a[i] + b[i]) * (c[4 + i] - a[4 + i]);
        const double next = law[0] + law[1] * (w[i] - law[0]) - law[2] * z;
        u[i] = w[i] = next < 0 ? 0 : next > 1 ? 1 : next;
    }
}

/* `law` is M, K, V* and the four resistances. The links form a chain. */
static void share(double *xi, double *rho, const double *law, double delta, const double *a,
                  const double *b, const double *c, double *u) {
    double mean[4];
    for (int i = 0; i < 4; i++) mean[i] = (a[i] + 2 * b[i] + c[i]) / 4;
    for (int k = 0; k < 3; k++) xi[k] -= delta * law[0] * (mean[k + 1] - mean[k]);
    for (int i = 0; i < 4; i++) {
        const double pull = (i > 0 ? xi[i - 1] : 0) - (i < 3 ? xi[i] : 0);
        rho[i] += delta / (1 + delta / 2) * (mean[i] - rho[i]);
        u[i] = law[0] * pull - law[1] * ((b[i] + c[i]) / 2 - rho[i]) + law[2] + law[3 + i] * c[i];
    }
}

/* `references` holds 12 outputs, 4 inputs and 4 loads. `numbers` holds the period, the 4 new loads,
 * the first w or xi, and the law's values. */
KP_EXPORT int bare_loop(void *fmu, get_real get, set_real set, do_step step,
                        const unsigned *references, int boost, int samples, int stride,
                        int event_sample, double *numbers, double *rows) {
    const double delta = numbers[0];
    const double *law = numbers + (boost ? 9 : 8);
    double *memory = numbers + 5;
    double x[3][12]; /* I, V and I_line at the last three samples, in a ring */
    double rho[4];
    double u[4];
    for (int age = 0; age < 3; age++)
        if (get(fmu, references, 12, x[age])) return 1;
    memcpy(rho, x[0], sizeof rho);
    for (int k = 0; k <= samples; k++) {
        double *a = x[(k + 1) % 3]; /* the oldest */
        double *b = x[(k + 2) % 3];
        double *c = x[k % 3];
        if (get(fmu, references, 12, c)) return 1;
        if (boost)
            stabilize(memory, law, a, b, c, u);
        else
            share(memory, rho, law, delta, a, b, c, u);
        if (k % stride == 0) {
            rows[0] = k * delta;
            memcpy(rows + 1, c, sizeof x[0]);
            memcpy(rows + 13, u, sizeof u);
            rows += 17;
        }
        if (k == event_sample && set(fmu, references + 16, 4, numbers + 1)) return 1;
        if (set(fmu, references + 12, 4, u) || step(fmu, k * delta, delta, 1)) return 1;
    }
    return 0;
}
