/* Two short cuts through the terms of series_step.h, for a small model whose steps repeat.
 *
 * Both use a matrix that is kept from an earlier step of the same length. A leap takes the whole
 * step as that matrix times the rates, and the rates at its end show what it has missed. If that is
 * too much, the second term is made with the present Jacobian, and a matrix gives all later ones.
 * If that fails too, the terms are summed one by one. After a while the matrices are made again.
 */
#include "ode.h"

#define TAIL_MOST_TERMS 40
#define TAIL_TRIES 8
#define TAIL_LEAST_WAIT 32
#define TAIL_WAIT_TO_LEAP 512 /* making the matrices costs as much as some sixty leaps save */
#define TAIL_LONGEST_WAIT 4096
/* A matrix's own series ends at terms of this share of the tolerance. */
#define TAIL_SMALL_TERM 0.01
/* A leap needs poles below about this many 1/step. So many steps of the power method tell, by
 * whether they grow a vector by more than this factor. */
#define TAIL_FASTEST_POLE 5
#define TAIL_POWER_STEPS 100
#define TAIL_MOST_GROWTH 1e3

typedef double series_matrix[SERIES_STATES][SERIES_STATES]; /* by columns */

typedef struct {
    series_matrix of_rates;
    series_matrix of_second;
    double slopes[SERIES_SLOPES + 1];
    double step;
    double last_step;
    int leaps;      /* that may yet fail in a row */
    int tries;      /* the same, of the tail */
    int waited;     /* steps since the matrices were made */
    int extra_wait; /* before they are made again. It grows while they serve badly */
} series_tail;

static inline void tail_multiply(const double *restrict matrix, const double *restrict vector,
                                 double *restrict product) {
    for (int i = 0; i < SERIES_STATES; i++) {
        double sum = matrix[i] * vector[0];
        SERIES_UNROLLED
        for (int j = 1; j < SERIES_STATES; j++) sum += matrix[SERIES_STATES * j + i] * vector[j];
        product[i] = sum;
    }
}

/* Apart from its caller, a compiler makes vector code of it. AVX gives the same digits sooner. */
#define TAIL_PRODUCT(name)                                                                         \
    KP_APART static void name(const double *restrict m, const double *restrict v,                  \
                              double *restrict p) {                                                \
        tail_multiply(m, v, p);                                                                    \
    }
#if defined __linux__ && defined __x86_64__ && __GNUC__ >= 8 && !defined __clang__
TAIL_PRODUCT(tail_product_sse)
__attribute__((target("avx2"))) TAIL_PRODUCT(tail_product_avx)
#define tail_product (__builtin_cpu_supports("avx2") ? tail_product_avx : tail_product_sse)
#else
TAIL_PRODUCT(tail_product)
#endif

/* Whether its own series ends, for a second term as large as the states. */
static int tail_make(series_tail *t, const double *allowed, double tolerance, double *work) {
    for (int j = 0; j < SERIES_STATES; j++) {
        double terms[2][SERIES_STATES] = {{0}};
        memset(t->of_second[j], 0, sizeof t->of_second[j]);
        terms[0][j] = 1;
        int small = 0; /* terms in a row */
        for (int order = 3; small < 2; order++) {
            const double scale = t->step / order;
            double *const term = terms[order % 2];
            if (order > TAIL_MOST_TERMS) return 0;
            const double *const in[] = {t->slopes, terms[1 - order % 2], &scale};
            series_next_term(in, &term, work);
            small++;
            for (int i = 0; i < SERIES_STATES; i++) {
                t->of_second[j][i] += term[i];
                if (!(fabs(term[i]) * allowed[j] <= TAIL_SMALL_TERM * tolerance * allowed[i]))
                    small = 0;
            }
        }
    }
    for (int j = 0; j < SERIES_STATES; j++) {
        double first[SERIES_STATES] = {0};
        double second[SERIES_STATES];
        double scale = t->step / 2;
        first[j] = t->step;
        series_next_term((const double *const[]){t->slopes, first, &scale},
                         (double *const[]){second}, work);
        tail_product(*t->of_second, second, t->of_rates[j]);
        for (int i = 0; i < SERIES_STATES; i++) t->of_rates[j][i] += first[i] + second[i];
    }
    return 1;
}

/* Whether no pole is much over 5/step. A mode that turns once in a step would end where it began,
 * and the rates there would show nothing of what a leap has missed. */
static int tail_may_leap(const series_tail *t, const double *allowed, double *work) {
    double powers[2][SERIES_STATES];
    double scale = t->step / TAIL_FASTEST_POLE;
    for (int i = 0; i < SERIES_STATES; i++) powers[0][i] = allowed[i] * kp_scattered(i);
    for (int k = 0; k < TAIL_POWER_STEPS; k++)
        series_next_term((const double *const[]){t->slopes, powers[k % 2], &scale},
                         (double *const[]){powers[1 - k % 2]}, work);
    for (int i = 0; i < SERIES_STATES; i++)
        if (!(fabs(powers[0][i]) <= TAIL_MOST_GROWTH * allowed[i])) return 0;
    return 1;
}

/* After a step that was no leap. */
static inline void tail_consider(series_tail *t, const double *slopes, const double *allowed,
                                 double tolerance, double h, double *work) {
    const int repeated = h == t->last_step;
    const int kept = h == t->step;
    t->last_step = h;
    if (!repeated || (kept && t->leaps)) return;
    const int wait = kept && t->tries ? TAIL_WAIT_TO_LEAP : TAIL_LEAST_WAIT;
    t->waited++;
    if (t->waited < wait + t->extra_wait) return;
    for (int k = 0; k < SERIES_SLOPES; k++) t->slopes[k] = slopes[k];
    t->step = h;
    t->tries = tail_make(t, allowed, tolerance, work) ? TAIL_TRIES : 0;
    t->leaps = tail_may_leap(t, allowed, work) ? t->tries : 0;
    t->waited = 0;
    if (t->extra_wait < TAIL_LONGEST_WAIT) t->extra_wait = 2 * t->extra_wait + TAIL_LEAST_WAIT;
}

static inline int tail_served(series_tail *t, int *tries, int good) {
    *tries = good ? TAIL_TRIES : *tries - 1;
    if (good && t->extra_wait > 0) t->extra_wait--;
    return good;
}

/* Whether it has taken the step. */
static inline int tail_leap(series_tail *restrict t, double *restrict x, const double *inverses,
                            const double *nominals, double tolerance, double *work) {
    double rates[SERIES_STATES];
    double change[SERIES_STATES];
    double end[SERIES_STATES];
    double margins[SERIES_LEAP_MARGINS];
    const double *const in[] = {x,      x,        inverses,   t->slopes, rates,
                                change, nominals, &tolerance, &t->step};
    series_rates(in, (double *const[]){rates}, work);
    tail_product(*t->of_rates, rates, change);
    series_landing(in, (double *const[]){end, margins}, work);
    if (!tail_served(t, &t->leaps, series_hold(margins, SERIES_LEAP_MARGINS))) return 0;
    for (int i = 0; i < SERIES_STATES; i++) x[i] = end[i];
    return 1;
}

/* Whether `sum` is good. */
static inline int tail_sum(series_tail *restrict t, const double *slopes, const double *second,
                           const double *allowed, double h, double *restrict sum, double *work) {
    double margins[SERIES_TAIL_MARGINS + 1];
    tail_product(*t->of_second, second, sum);
    series_tail_margins((const double *const[]){slopes, t->slopes, second, sum, allowed, &h},
                        (double *const[]){margins}, work);
    return tail_served(t, &t->tries, series_hold(margins, SERIES_TAIL_MARGINS));
}
