/* One step of a model that is nearly linear while its inputs are held.
 *
 * With f and its Jacobian J at the start, the linear model's solution is x + sum h^k/k! J^(k-1) f.
 * A term costs a product with J, and no evaluation of the model. A short step needs few terms, and
 * nothing is carried over from the step before, so a jump of an input costs nothing.
 *
 * The error is controlled twice. The sum ends with two small terms in a row: in a stable model a
 * term bounds the sum of all that follow it. And the margins, which must all be positive, look as
 * far out as the terms can reach, to see that the model stays linear there and passes no kink.
 *
 * The generated file includes this after its functions, so that the compiler knows their sizes.
 * series.py writes them.
 */
#include <string.h>

#define SERIES_MOST_TERMS 27 /* beyond these, the round-off of the largest would count */

typedef struct {
    double slopes[SERIES_SLOPES + 1], margins[SERIES_MARGINS];
    double allowed[SERIES_STATES], change[SERIES_STATES];
    double reach[SERIES_STATES]; /* of the watched states only */
} series_scratch;

typedef struct {
    /* A division costs as much as the rest of a converter's equation, so the inverses are kept. */
    double divisors[SERIES_DIVISORS + 1], inverted[SERIES_DIVISORS + 1];
    double inverses[SERIES_DIVISORS + 1], has_inverses;
    double terms[2][SERIES_STATES], work[SERIES_WORK];
    series_scratch scratch;
} series_block;

#define SERIES_BLOCK_SIZE (sizeof(series_block) / sizeof(double))

static inline void series_invert(series_block *b, const double *const *point) {
    series_divisors(point, (double *const[]){b->divisors}, b->work);
    if (b->has_inverses && !memcmp(b->divisors, b->inverted, sizeof b->inverted)) return;
    for (int i = 0; i < SERIES_DIVISORS; i++) b->inverses[i] = 1 / (b->inverted[i] = b->divisors[i]);
    b->has_inverses = 1;
}

/* An oscillation may pass through zero in one term, but not in two. */
static inline int series_is_large(double term, double before, double allowed) {
    return !(fabs(term) + 0.25 * fabs(before) <= allowed);
}

static kp_series_verdict series_step(double *restrict x, const double *restrict nominals,
                                     double tolerance, double h, void *restrict memory) {
    series_block *b = memory;
#if SERIES_STATES <= 64 /* so that much of it can stay in registers */
    series_scratch local, *const s = &local;
#else
    series_scratch *const s = &b->scratch;
#endif
    const double *const point[] = {x, x, b->inverses, s->slopes, s->reach, s->allowed, &h};
    const int *const watched = series_watched;
    double *term = b->terms[0], *before = b->terms[1];

    series_invert(b, point);
    series_linearize(point, (double *const[]){s->change, s->slopes}, b->work);
    for (int i = 0; i < SERIES_STATES; i++) term[i] = s->change[i] *= h;
    for (int w = 0; w < SERIES_WATCHED; w++) s->reach[watched[w]] = fabs(term[watched[w]]);

    for (int order = 2, large = SERIES_STATES - 1; large >= 0; order++) {
        double *const next = before, scale = h / order;
        if (order > SERIES_MOST_TERMS) return KP_SERIES_TOO_LONG;
        before = term, term = next;
        series_next_term((const double *const[]){s->slopes, before, &scale}, &next, b->work);
        for (int i = 0; i < SERIES_STATES; i++) s->change[i] += term[i];
        for (int w = 0; w < SERIES_WATCHED; w++) s->reach[watched[w]] += fabs(term[watched[w]]);

        /* A state whose terms were large is likely to be so again, so it is asked first. */
        const double allowed = tolerance * (nominals[large] + fabs(x[large]));
        if (series_is_large(term[large], before[large], allowed)) continue;
        large = -1;
        for (int i = 0; i < SERIES_STATES; i++) {
            s->allowed[i] = tolerance * (nominals[i] + fabs(x[i]));
            if (series_is_large(term[i], before[i], s->allowed[i])) large = i;
        }
    }
    for (int w = 0; w < SERIES_WATCHED; w++)
        s->reach[watched[w]] = copysign(s->reach[watched[w]], s->change[watched[w]]);
    series_margins(point, (double *const[]){s->margins}, b->work);
    for (int i = 0; i < SERIES_MARGINS; i++)
        if (!(s->margins[i] >= 0)) return KP_SERIES_NOT_LINEAR;
    for (int i = 0; i < SERIES_STATES; i++) x[i] += s->change[i];
    return KP_SERIES_TAKEN;
}
