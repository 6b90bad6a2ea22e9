/* When to cross a step by series_step.h, and in how many pieces. */
#include "instance.h"

#define MOST_PIECES 4 /* with more, the implicit method is the quicker */
#define LONGEST_PAUSE 256

double kp_series_advance(kp_instance *m, double h) {
    kp_series *series = &m->memory->series;
    double s = 0;
    if (series->wait > 0) {
        series->wait--;
        return 0;
    }
    for (int pieces = 1; pieces <= MOST_PIECES && s < h;) {
        const double step = pieces == 1 ? h - s : (h - s) / pieces;
        if (series->longest && step > series->longest) {
            pieces++;
            continue;
        }
        const kp_series_verdict verdict = KP_MODEL->series->step(
            m->values, kp_solver_nominals(m->solver), m->memory->tolerance, step, m->series_work);
        if (verdict == KP_SERIES_NOT_LINEAR) break;
        if (verdict == KP_SERIES_TOO_LONG) series->longest = 0.9 * step;
        else s = --pieces ? s + step : h;
    }
    /* A model that does not suit is asked less and less often. */
    if (s == h) series->pause = 0;
    else if (series->pause < LONGEST_PAUSE) series->pause = 2 * series->pause + 1;
    series->wait = series->pause;
    series->longest *= s == h ? 1.001 : 2;
    return s;
}
