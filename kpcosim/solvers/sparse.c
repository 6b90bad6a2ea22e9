#include "sparse.h"

#include <string.h>

/* Of a state's size: near the square root of the round-off, for a one-sided difference. */
#define PERTURBATION 1e-7
/* One side's difference that is this many times the other's has gone across a jump. */
#define JUMP_RATIO 4
/* Of the power method. The radius is needed only roughly. */
#define POWER_STEPS 12

kp_sparse kp_sparse_view(const int *plan) {
    kp_sparse s;
    s.n = plan[0];
    s.size = plan[1];
    s.colours = plan[2];
    s.entries = plan[3];
    s.order = plan + 4;
    s.rank = s.order + s.n;
    s.start = s.rank + s.n;
    s.diagonal = s.start + s.n + 1;
    s.column = s.diagonal + s.n;
    s.colour = s.column + s.size;
    s.colour_start = s.colour + s.n;
    s.entry_row = s.colour_start + s.colours + 1;
    s.entry_place = s.entry_row + s.entries;
    return s;
}

/* A difference across a jump of f is huge and means nothing, so the gentler side wins there. */
static double two_sided(double ahead, double behind) {
    if (fabs(ahead) > JUMP_RATIO * fabs(behind)) return behind;
    if (fabs(behind) > JUMP_RATIO * fabs(ahead)) return ahead;
    return (ahead + behind) / 2;
}

int kp_sparse_jacobian(const kp_sparse *s, const kp_ode *ode, double t, const double *x,
                       const double *f0, const double *nominals, double *jacobian, double *work) {
    const int n = s->n;
    double *moved = work;
    double *f = work + n;
    memset(jacobian, 0, (size_t)s->size * sizeof *jacobian);
    for (int c = 0; c < s->colours; c++) {
        int sides = 0;
        for (int sign = 1; sign >= -1; sign -= 2) {
            for (int i = 0; i < n; i++) {
                const double shift = sign * PERTURBATION * (nominals[i] + fabs(x[i]));
                moved[i] = s->colour[i] == c ? x[i] + shift : x[i];
            }
            if (ode->rhs(ode->model, t, moved, f) || kp_not_finite(n, f) >= 0) continue;
            for (int e = s->colour_start[c]; e < s->colour_start[c + 1]; e++) {
                const int i = s->entry_row[e];
                const int place = s->entry_place[e];
                const int j = s->column[place];
                const double slope = (f[i] - f0[i]) / (moved[j] - x[j]);
                jacobian[place] = sides ? two_sided(jacobian[place], slope) : slope;
            }
            sides++;
        }
        if (!sides) return 1;
    }
    return 0;
}

double kp_sparse_radius(const kp_sparse *s, const double *jacobian, const double *nominals,
                        double *work) {
    double *x = work;
    double *y = work + s->n;
    double radius = 1;
    for (int i = 0; i < s->n; i++) x[i] = nominals[i] * kp_scattered(i);
    /* The mean growth of the later steps, since that of a complex pair swings. */
    for (int step = -POWER_STEPS / 2; step < POWER_STEPS; step++) {
        double growth = 0;
        for (int k = 0; k < s->n; k++) {
            const int i = s->order[k];
            double sum = 0;
            for (int p = s->start[k]; p < s->start[k + 1]; p++)
                sum += jacobian[p] * x[s->column[p]];
            y[i] = sum;
            if (fabs(sum) > growth * nominals[i]) growth = fabs(sum) / nominals[i];
        }
        if (growth == 0) return 0;
        for (int i = 0; i < s->n; i++) x[i] = y[i] / growth;
        if (step >= 0) radius *= growth;
    }
    return pow(radius, 1.0 / POWER_STEPS);
}

void kp_sparse_bound(const kp_sparse *s, const double *jacobian, const double *x, double *product) {
    for (int k = 0; k < s->n; k++) {
        double sum = 0;
        for (int p = s->start[k]; p < s->start[k + 1]; p++)
            sum += fabs(jacobian[p]) * x[s->column[p]];
        product[s->order[k]] = sum;
    }
}

/* Row by row, with no exchanges: Newton's iteration makes up for what that loses. The pivots are
 * stored as reciprocals. */
int kp_sparse_factor(const kp_sparse *s, const double *jacobian, double shift, double *lu,
                     double *work) {
    const int *column = s->column;
    for (int k = 0; k < s->n; k++) {
        const int first = s->start[k];
        const int pivot = s->diagonal[k];
        const int end = s->start[k + 1];
        for (int p = first; p < end; p++) work[column[p]] = -jacobian[p];
        work[s->order[k]] += shift;
        for (int p = first; p < pivot; p++) {
            const int above = s->rank[column[p]];
            const double factor = work[column[p]] * lu[s->diagonal[above]];
            lu[p] = factor;
            for (int q = s->diagonal[above] + 1; q < s->start[above + 1]; q++)
                work[column[q]] -= factor * lu[q];
        }
        for (int p = pivot; p < end; p++) lu[p] = work[column[p]];
        if (lu[pivot] == 0 || !isfinite(lu[pivot])) return 1;
        lu[pivot] = 1 / lu[pivot];
    }
    return 0;
}

void kp_sparse_solve(const kp_sparse *s, const double *lu, double *b) {
    const int *column = s->column;
    for (int k = 0; k < s->n; k++) {
        double sum = b[s->order[k]];
        for (int p = s->start[k]; p < s->diagonal[k]; p++) sum -= lu[p] * b[column[p]];
        b[s->order[k]] = sum;
    }
    for (int k = s->n - 1; k >= 0; k--) {
        double sum = b[s->order[k]];
        for (int p = s->start[k + 1] - 1; p > s->diagonal[k]; p--) sum -= lu[p] * b[column[p]];
        b[s->order[k]] = sum * lu[s->diagonal[k]];
    }
}

static kp_complex times(kp_complex a, kp_complex b) {
    return (kp_complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

static void subtract_product(kp_complex *sum, kp_complex a, kp_complex b) {
    const kp_complex product = times(a, b);
    sum->re -= product.re;
    sum->im -= product.im;
}

int kp_sparse_factor_complex(const kp_sparse *s, const double *jacobian, kp_complex shift,
                             kp_complex *lu, kp_complex *work) {
    const int *column = s->column;
    for (int k = 0; k < s->n; k++) {
        const int first = s->start[k];
        const int pivot = s->diagonal[k];
        const int end = s->start[k + 1];
        for (int p = first; p < end; p++) work[column[p]] = (kp_complex){-jacobian[p], 0};
        work[s->order[k]] = (kp_complex){shift.re - jacobian[pivot], shift.im};
        for (int p = first; p < pivot; p++) {
            const int above = s->rank[column[p]];
            const kp_complex factor = times(work[column[p]], lu[s->diagonal[above]]);
            lu[p] = factor;
            for (int q = s->diagonal[above] + 1; q < s->start[above + 1]; q++)
                subtract_product(&work[column[q]], factor, lu[q]);
        }
        for (int p = pivot; p < end; p++) lu[p] = work[column[p]];
        const double square = lu[pivot].re * lu[pivot].re + lu[pivot].im * lu[pivot].im;
        if (square == 0 || !isfinite(square)) return 1;
        lu[pivot] = (kp_complex){lu[pivot].re / square, -lu[pivot].im / square};
    }
    return 0;
}

void kp_sparse_solve_complex(const kp_sparse *s, const kp_complex *lu, kp_complex *b) {
    const int *column = s->column;
    for (int k = 0; k < s->n; k++) {
        kp_complex sum = b[s->order[k]];
        for (int p = s->start[k]; p < s->diagonal[k]; p++)
            subtract_product(&sum, lu[p], b[column[p]]);
        b[s->order[k]] = sum;
    }
    for (int k = s->n - 1; k >= 0; k--) {
        kp_complex sum = b[s->order[k]];
        for (int p = s->start[k + 1] - 1; p > s->diagonal[k]; p--)
            subtract_product(&sum, lu[p], b[column[p]]);
        b[s->order[k]] = times(sum, lu[s->diagonal[k]]);
    }
}
