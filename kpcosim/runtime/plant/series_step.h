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

#if defined __GNUC__ && __GNUC__ >= 8
#define SERIES_UNROLLED _Pragma("GCC unroll 24")
#else
#define SERIES_UNROLLED
#endif

static inline int series_hold(const double *margins, int count) {
    SERIES_UNROLLED
    for (int i = 0; i < count; i++)
        if (!(margins[i] >= 0)) return 0;
    return 1;
}

#if SERIES_HAS_TAIL
#include "series_tail.h"
#endif

#define SERIES_MOST_TERMS 27 /* beyond these, the round-off of the largest would count */

typedef struct {
    double change[SERIES_STATES];
    double tail[SERIES_STATES];
    double margins[SERIES_MARGINS];
    double reach[SERIES_STATES]; /* of the watched states only */
} series_scratch;

/* What follows from the parameters alone is prepared once: the inverses of divisors, and the slopes
 * after the varying ones. */
typedef struct {
    double inverses[SERIES_DIVISORS + 1];
    double slopes[SERIES_SLOPES + 1];
    double allowed[SERIES_STATES];
    double terms[2][SERIES_STATES];
    double work[SERIES_WORK];
    series_scratch scratch;
#if SERIES_HAS_TAIL
    series_tail tail;
#endif
    int prepared;
} series_block;

#define SERIES_BLOCK_SIZE (sizeof(series_block) / sizeof(double) + 1)

/* An oscillation may pass through zero in one term, but not in two. */
static inline int series_is_large(double term, double before, double allowed) {
    return !(fabs(term) + 0.25 * fabs(before) <= allowed);
}

KP_APART static kp_series_verdict series_sum(double *restrict x, const double *restrict nominals,
                                             double tolerance, double h, series_block *b) {
#if SERIES_STATES <= 64 /* so that much of it can stay in registers */
    series_scratch local;
    series_scratch *const s = &local;
#else
    series_scratch *const s = &b->scratch;
#endif
    const double *const point[] = {x, x, b->inverses, b->slopes, s->reach, b->allowed, &h};
    const int *const watched = series_watched;
    double *term = b->terms[0];
    double *before = b->terms[1];

    if (!b->prepared)
        series_prepare(point, (double *const[]){b->inverses, b->slopes + SERIES_VARYING}, b->work);
    b->prepared = 1;
    series_linearize(point, (double *const[]){s->change, b->slopes}, b->work);
    for (int i = 0; i < SERIES_STATES; i++) b->allowed[i] = tolerance * (nominals[i] + fabs(x[i]));
    for (int i = 0; i < SERIES_STATES; i++) {
        s->change[i] *= h;
        term[i] = s->change[i];
    }
    for (int w = 0; w < SERIES_WATCHED; w++) s->reach[watched[w]] = fabs(term[watched[w]]);

    int large = SERIES_STATES - 1; /* a state whose terms are still large, or -1 */
    for (int order = 2; large >= 0; order++) {
        double *const next = before;
        const double scale = h / order;
        if (order > SERIES_MOST_TERMS) return KP_SERIES_TOO_LONG;
        before = term;
        term = next;
        series_next_term((const double *const[]){b->slopes, before, &scale}, &next, b->work);
        for (int i = 0; i < SERIES_STATES; i++) s->change[i] += term[i];
        for (int w = 0; w < SERIES_WATCHED; w++) s->reach[watched[w]] += fabs(term[watched[w]]);
#if SERIES_HAS_TAIL
        if (order == 2 && h == b->tail.step && b->tail.tries &&
            tail_sum(&b->tail, b->slopes, term, b->allowed, h, s->tail, b->work)) {
            for (int i = 0; i < SERIES_STATES; i++) s->change[i] += s->tail[i];
            for (int w = 0; w < SERIES_WATCHED; w++)
                s->reach[watched[w]] += fabs(s->tail[watched[w]]);
            break;
        }
#endif

        /* A state whose terms were large is likely to be so again, so it is asked first. */
        if (series_is_large(term[large], before[large], b->allowed[large])) continue;
        large = SERIES_STATES - 1;
        while (large >= 0 && !series_is_large(term[large], before[large], b->allowed[large]))
            large--;
    }
#if SERIES_HAS_TAIL
    tail_consider(&b->tail, b->slopes, b->allowed, tolerance, h, b->work);
#endif
    for (int w = 0; w < SERIES_WATCHED; w++)
        s->reach[watched[w]] = copysign(s->reach[watched[w]], s->change[watched[w]]);
    series_margins(point, (double *const[]){s->margins}, b->work);
    if (!series_hold(s->margins, SERIES_MARGINS)) return KP_SERIES_NOT_LINEAR;
    for (int i = 0; i < SERIES_STATES; i++) x[i] += s->change[i];
    return KP_SERIES_TAKEN;
}

static kp_series_verdict series_step(double *restrict x, const double *restrict nominals,
                                     double tolerance, double h, void *restrict memory) {
    series_block *b = memory;
#if SERIES_HAS_TAIL
    if (h == b->tail.step && b->tail.leaps &&
        tail_leap(&b->tail, x, b->inverses, nominals, tolerance, b->work))
        return KP_SERIES_TAKEN;
#endif
    return series_sum(x, nominals, tolerance, h, b);
}
