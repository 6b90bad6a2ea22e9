/* The terms of series_step.h after the second, all at once, for a small model whose steps repeat.
 *
 * They are a matrix times the second term. That matrix is kept from an earlier step of the same
 * length. It serves while the Jacobian's change since then, acting on the terms, is within the
 * tolerance. Else the terms are summed one by one, and after a while the matrix is made again.
 */
#define TAIL_MOST_TERMS 40
#define TAIL_TRIES 8
#define TAIL_LEAST_WAIT 32
#define TAIL_LONGEST_WAIT 4096

typedef struct {
    double columns[SERIES_STATES][SERIES_STATES], slopes[SERIES_VARYING + 1];
    double step, last_step;
    int tries;            /* that may yet fail in a row */
    int waited, patience; /* in steps, before the matrix is made again */
} series_tail;

/* Whether its own series ends, for a second term as large as the states. */
static int tail_make(series_tail *t, const double *slopes, const double *allowed, double tolerance,
                     double *work) {
    for (int j = 0; j < SERIES_STATES; j++) {
        double terms[2][SERIES_STATES] = {{0}};
        memset(t->columns[j], 0, sizeof t->columns[j]);
        terms[0][j] = 1;
        for (int order = 3, small = 0; small < 2; order++) {
            const double scale = t->step / order;
            double *const term = terms[order % 2];
            if (order > TAIL_MOST_TERMS) return 0;
            const double *const in[] = {slopes, terms[1 - order % 2], &scale};
            series_next_term(in, &term, work);
            small++;
            for (int i = 0; i < SERIES_STATES; i++) {
                t->columns[j][i] += term[i];
                if (!(fabs(term[i]) * allowed[j] <= 0.01 * tolerance * allowed[i])) small = 0;
            }
        }
    }
    return 1;
}

/* After a step whose terms were summed one by one. */
static inline void tail_consider(series_tail *t, const double *slopes, const double *allowed,
                                 double tolerance, double h, double *work) {
    const int repeated = h == t->last_step;
    t->last_step = h;
    if (!repeated || (t->tries && h == t->step)) return;
    if (++t->waited < TAIL_LEAST_WAIT + t->patience) return;
    for (int k = 0; k < SERIES_VARYING; k++) t->slopes[k] = slopes[k];
    t->step = h;
    t->tries = tail_make(t, slopes, allowed, tolerance, work) ? TAIL_TRIES : 0;
    t->waited = 0;
    if (t->patience < TAIL_LONGEST_WAIT) t->patience = 2 * t->patience + TAIL_LEAST_WAIT;
}

/* Whether `sum` is good. */
static inline int tail_sum(series_tail *restrict t, const double *slopes, const double *second,
                           const double *allowed, double h, double *restrict sum, double *work) {
    double margins[SERIES_TAIL_MARGINS + 1];
    for (int i = 0; i < SERIES_STATES; i++) sum[i] = t->columns[0][i] * second[0];
    for (int j = 1; j < SERIES_STATES; j++)
        for (int i = 0; i < SERIES_STATES; i++) sum[i] += t->columns[j][i] * second[j];
    series_tail_margins((const double *const[]){slopes, t->slopes, second, sum, allowed, &h},
                        (double *const[]){margins}, work);
    t->tries--;
    for (int i = 0; i < SERIES_TAIL_MARGINS; i++)
        if (!(margins[i] >= 0)) return 0;
    t->tries = TAIL_TRIES;
    t->patience -= t->patience > 0;
    return 1;
}
