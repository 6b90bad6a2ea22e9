/* A controller's step that notes what it reads and writes. recorder.py is the definition. */
#include <string.h>

#include "kp_native.h"

/* recorder.py mirrors this struct. */
typedef struct {
    const kp_kernel *start;
    const kp_kernel *step;
    long long measured_size;
    long long reference_size;
    long long memory_size;
    long long output_size;
    double *values; /* room for all four, in that order */
    const int *places;
    long long place_count;
    double *table;
    long long row_count;
} kp_recorder;

static double *append(double *to, const double *from, long long count) {
    memcpy(to, from, (size_t)count * sizeof(double));
    return to + count;
}

/* A kernel whose work space is its recorder. */
KP_EXPORT void kp_record(const double *const *in, double *const *out, double *work) {
    const kp_recorder *self = (const kp_recorder *)work;
    const long long k = (long long)in[0][self->memory_size];
    const double *arguments[4] = {in[0], in[1], in[2], self->step->coefficients};
    double *end = self->values;

    if (k == 0) {
        const double *const first[3] = {in[1], in[2], self->start->coefficients};
        self->start->evaluate(first, &self->values, self->start->work);
        arguments[0] = self->values;
    }
    self->step->evaluate(arguments, out, self->step->work);
    out[0][self->memory_size] = (double)(k + 1);
    if (k >= self->row_count) return;

    end = append(end, in[1], self->measured_size);
    end = append(end, in[2], self->reference_size);
    end = append(end, out[0], self->memory_size);
    append(end, out[1], self->output_size);
    for (long long i = 0; i < self->place_count; i++) {
        self->table[k * self->place_count + i] = self->values[self->places[i]];
    }
}
