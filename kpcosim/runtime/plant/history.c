/* What `delay` looks back on: rows of the time, the sources, their slopes, and the inputs.
 *
 * Between two rows a source is a cubic. Two rows of one time are a break, where a source or its
 * slope jumps. A delay of fixed length looks no further than its next break, which is a time event.
 */
#include <float.h>
#include <string.h>

#include "instance.h"

/* An importer's solver may be far less accurate than ours, so no more is asked of it. */
#define LEAST_EXCHANGE_TOLERANCE 1e-6
/* A jump or a kink below this share of the error allowed is no break. */
#define LEAST_BREAK 0.01
/* Rows are kept for this many of the longest lag, and dropped only when some more can go. */
#define KEPT_LAGS 2.5
#define LEAST_ROWS_DROPPED 8
/* A lag that varies may reach zero. It counts as this share of its longest, so that steps go on. */
#define LEAST_LAG 1e-5

enum { LAG, LONGEST, IS_FIXED, LAG_FIELDS };

static int count(void) { return KP_MODEL->delayed.size; }

static size_t width(void) { return (size_t)(1 + 2 * count() + KP_MODEL->inputs.size); }

static size_t rows(const kp_instance *m) {
    return m->memory->history_bytes / (width() * sizeof(double));
}

static double *row(const kp_instance *m, size_t k) { return (double *)m->history + k * width(); }

static void keep_rows(kp_instance *m, size_t n) {
    m->memory->history_bytes = n * width() * sizeof(double);
}

/* The first row later than t, or the number of rows. */
static size_t row_after(const kp_instance *m, double t) {
    size_t low = 0;
    size_t high = rows(m);
    while (low < high) {
        const size_t middle = (low + high) / 2;
        if (*row(m, middle) > t)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* Source i at the time t, and its slope, on Hermite's cubic between the rows a and b. */
static double between(const double *a, const double *b, int i, double t, double *slope) {
    const double h = *b - *a;
    const double s = (t - *a) / h;
    const double rise = b[1 + i] - a[1 + i];
    const double first = h * a[1 + count() + i];
    const double last = h * b[1 + count() + i];
    const double square = 3 * rise - 2 * first - last;
    const double cube = first + last - 2 * rise;
    *slope = (first + s * (2 * square + 3 * s * cube)) / h;
    return a[1 + i] + s * (first + s * (square + s * cube));
}

static double look_back(const kp_instance *m, int i, double *slope) {
    const double from = m->breaks[2 * i];
    const double until = m->breaks[2 * i + 1];
    const double t = fmax(from, fmin(*kp_time(m) - m->lags[LAG_FIELDS * i + LAG], until));
    const size_t k = row_after(m, t < until ? t : nextafter(t, -INFINITY));
    if (k > 0 && k < rows(m)) return between(row(m, k - 1), row(m, k), i, t, slope);
    if (k == 0) { /* before the start, a source has its first value */
        *slope = 0;
        return row(m, 0)[1 + i];
    }
    const double *last = row(m, k - 1);
    *slope = last[1 + count() + i];
    return last[1 + i] + *slope * (t - *last);
}

void kp_look_back(kp_instance *m, const double *x) {
    double slope;
    kp_call(m, KP_MODEL->lags, x, m->lags, NULL);
    for (int i = 0; i < count(); i++) kp_at(m, KP_MODEL->delayed)[i] = look_back(m, i, &slope);
}

static double allowed(const kp_instance *m, double value) {
    const double least = m->fmi.type == fmi2ModelExchange ? LEAST_EXCHANGE_TOLERANCE : 0;
    return fmax(m->memory->tolerance, least) * (1 + fabs(value));
}

static int is_break(const kp_instance *m, const double *a, const double *b, int i) {
    const double bend = fabs(b[1 + count() + i] - a[1 + count() + i]);
    const double gap = fabs(b[1 + i] - a[1 + i]) + bend * m->lags[LAG_FIELDS * i + LONGEST];
    return *a == *b && gap > LEAST_BREAK * allowed(m, a[1 + i]);
}

/* Fills the row after the last one. */
static int measure(kp_instance *m, double t, const double *rates) {
    const kp_model *model = KP_MODEL;
    const size_t n = rows(m);
    double *next = row(m, n);
    double *inputs = next + 1 + 2 * count();
    memset(m->changes, 0, (size_t)model->rates.first * sizeof *m->changes);
    memcpy(m->changes, rates, (size_t)model->states.size * sizeof *rates);
    *next = t;
    m->changes[model->time.first] = 1;
    for (int i = 0; i < model->inputs.size; i++) {
        inputs[i] = kp_at(m, model->inputs)[i];
        if (n && t > *row(m, n - 1))
            m->changes[model->inputs.first + i] =
                (inputs[i] - (inputs - width())[i]) / (t - *row(m, n - 1));
    }
    if (n)
        for (int i = 0; i < count(); i++) look_back(m, i, m->changes + model->delayed.first + i);
    if (kp_differentiate_loops(m)) return 1;
    kp_call(m, model->sources, m->values, next + 1, NULL);
    kp_call(m, model->sources_tangent, m->values, next + 1 + count(), NULL);
    for (double *slope = next + 1 + count(); slope < inputs; slope++)
        if (!isfinite(*slope)) *slope = 0;
    return 0;
}

/* Drops the rows that no delay reaches, once they are half of all. */
static void forget(kp_instance *m) {
    double longest = 0;
    for (int i = 0; i < count(); i++) longest = fmax(longest, m->lags[LAG_FIELDS * i + LONGEST]);
    const size_t first = row_after(m, *kp_time(m) - KEPT_LAGS * longest);
    const size_t n = rows(m);
    if (first < n / 2 + LEAST_ROWS_DROPPED) return;
    keep_rows(m, n - first + 1);
    memmove(m->history, row(m, first - 1), m->memory->history_bytes);
}

int kp_add_row(kp_instance *m, const double *rates, int after_event) {
    const double near = 8 * DBL_EPSILON * fabs(*kp_time(m));
    kp_call(m, KP_MODEL->lags, m->values, m->lags, NULL);
    if (!after_event) keep_rows(m, row_after(m, *kp_time(m) + near)); /* of steps taken back */
    forget(m);
    const size_t n = rows(m);
    if (n && !after_event && *kp_time(m) <= *row(m, n - 1) + near) return 0;
    if (kp_reserve_history(m, (n + 1) * width() * sizeof(double))) return 1;
    if (measure(m, n && after_event ? *row(m, n - 1) : *kp_time(m), rates)) return 1;
    int is_new = !after_event;
    for (int i = 0; i < count(); i++) {
        double *from = m->breaks + 2 * i;
        double *until = from + 1;
        if (!n) {
            *from = -INFINITY;
            *until = INFINITY;
        } else if (!is_break(m, row(m, n - 1), row(m, n), i)) {
            continue;
        }
        is_new = 1;
        if (m->lags[LAG_FIELDS * i + IS_FIXED]) *until = fmin(*until, *row(m, n));
    }
    keep_rows(m, is_new ? n + 1 : n);
    return 0;
}

double kp_history_error(const kp_instance *m) {
    const size_t n = rows(m);
    double worst = 0;
    double slope;
    if (n < 3) return 0;
    const double *a = row(m, n - 3);
    const double *b = row(m, n - 2);
    const double *c = row(m, n - 1);
    if (!(*a < *b && *b < *c)) return 0; /* across a break */
    for (int i = 0; i < count(); i++)
        worst = fmax(worst, fabs(between(a, c, i, *b, &slope) - b[1 + i]) / allowed(m, b[1 + i]));
    return worst / 8; /* with the row between them, the error is less */
}

double kp_shortest_lag(const kp_instance *m) {
    double shortest = INFINITY;
    for (const double *lag = m->lags; lag < m->lags + LAG_FIELDS * count(); lag += LAG_FIELDS)
        shortest = fmin(shortest, fmax(lag[LAG], LEAST_LAG * lag[LONGEST]));
    return shortest;
}

double kp_next_break(const kp_instance *m) {
    double next = INFINITY;
    for (int i = 0; i < count(); i++)
        next = fmin(next, m->breaks[2 * i + 1] + m->lags[LAG_FIELDS * i + LAG]);
    return next;
}

void kp_pass_breaks(kp_instance *m) {
    const double now = *kp_time(m) + 16 * DBL_EPSILON * fabs(*kp_time(m));
    kp_call(m, KP_MODEL->lags, m->values, m->lags, NULL);
    for (int i = 0; i < count(); i++) {
        double *from = m->breaks + 2 * i;
        double *until = from + 1;
        while (*until + m->lags[LAG_FIELDS * i + LAG] <= now) {
            *from = *until;
            size_t k = row_after(m, *from) + 1;
            while (k < rows(m) && !is_break(m, row(m, k - 1), row(m, k), i)) k++;
            *until = k < rows(m) ? *row(m, k) : INFINITY;
        }
    }
}
