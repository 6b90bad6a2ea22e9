/* A nonlinear loop keeps to its root, however far the solver has stepped.
 *
 * Newton's method finds some root near its guess. A solver that does not feel the loop takes long
 * steps, and the last root is then nearer to another one: an angle would lose whole turns. So the
 * root is followed from the last accepted point, along the straight line to the present one, by
 * predictor and corrector (Allgower and Georg, Numerical Continuation Methods, 1990). The drivers
 * are what moves along that line: the states, the time, the inputs and the delayed values.
 */
#include <string.h>

#include "instance.h"

/* A piece is accepted if the trapezoid of the root's two tangents gives its change, to this share
 * of the tangents' difference. A jump to another root misses by the gap between the two. */
#define BEND_SHARE 0.05
#define ROUND_OFF 1e-9 /* of a root, relative to 1 + its size */
/* Of the line. Where a piece this short still fails, the root has a kink or ends in a fold. */
#define SHORTEST_PIECE 1e-7
#define MOST_KINKS 16 /* more than these are round-off in the residuals */
#define MOST_PIECES 1000000

typedef struct {
    double *goal;     /* the drivers at the present point */
    double *accepted; /* a copy of the guesses, which the corrector overwrites */
    double *root;     /* at the end of the last piece */
    double *tangent;  /* of the root there, for the whole line */
} path;

int kp_driver_count(void) {
    return KP_MODEL->iterates ? KP_MODEL->parameters.first + KP_MODEL->delayed.size : 0;
}

size_t kp_path_size(void) {
    return (size_t)(kp_driver_count() + 3 * KP_MODEL->unknowns.size);
}

/* Among the values. */
static int place_of_driver(int i) {
    const int leading = KP_MODEL->parameters.first;
    return i < leading ? i : KP_MODEL->delayed.first + i - leading;
}

void kp_copy_drivers(const kp_instance *m, double *drivers) {
    for (int i = 0; i < kp_driver_count(); i++) drivers[i] = m->values[place_of_driver(i)];
}

static void copy_unknowns(double *to, const double *from) {
    memcpy(to, from, (size_t)KP_MODEL->unknowns.size * sizeof *to);
}

/* Solves at this share of the line, from the guesses. The root's tangent is left in `changes`. */
static int correct(kp_instance *m, const path *p, double share) {
    memset(m->changes, 0, (size_t)KP_MODEL->rates.first * sizeof *m->changes);
    for (int i = 0; i < kp_driver_count(); i++) {
        const int place = place_of_driver(i);
        m->changes[place] = p->goal[i] - m->drivers[i];
        m->values[place] = p->goal[i] - (1 - share) * m->changes[place];
    }
    if (kp_solve_loops(m, KP_MODEL->loops, KP_MODEL->loop_count, m->values)) return 1;
    return kp_differentiate_loops(m);
}

static void keep_root(const kp_instance *m, const path *p) {
    copy_unknowns(p->root, kp_at(m, KP_MODEL->unknowns));
    copy_unknowns(p->tangent, m->changes + KP_MODEL->unknowns.first);
}

/* The first loop whose root has not moved as its tangents say, or NULL. */
static const kp_loop *strayed_loop(const kp_instance *m, const path *p, double piece) {
    for (int i = 0; i < KP_MODEL->loop_count; i++) {
        const kp_loop *loop = &KP_MODEL->loops[i];
        if (loop->linear) continue;
        for (int k = 0; k < loop->unknowns.size; k++) {
            const int place = loop->unknowns.first + k;
            const int unknown = place - KP_MODEL->unknowns.first;
            const double first = piece * p->tangent[unknown];
            const double last = piece * m->changes[place];
            const double miss = m->values[place] - p->root[unknown] - (first + last) / 2;
            const double round_off = ROUND_OFF * (1 + fabs(m->values[place]));
            if (!(fabs(miss) <= BEND_SHARE * fabs(last - first) + round_off)) return loop;
        }
    }
    return NULL;
}

static void warn_of_lost_root(kp_instance *m, const kp_loop *loop) {
    kp_fail(m,
            "At t = %.9g s the solution of the equations at %s moves too fast to be followed, and "
            "may jump to another one. Take shorter steps.",
            *kp_time(m), loop->place);
    kp_report(m, fmi2Warning);
    m->warned = 1;
}

/* Returns 1 if the root cannot be followed to the goal. */
static int follow(kp_instance *m, const path *p) {
    const kp_loop *fastest = KP_MODEL->loops;
    double reached = 0;
    double piece = 1;
    int kinks = 0;
    if (correct(m, p, 0)) return 1;
    keep_root(m, p);
    for (int tries = 0; tries < MOST_PIECES; tries++) {
        const double share = fmin(reached + piece, 1);
        piece = share - reached;
        for (int i = 0; i < KP_MODEL->unknowns.size; i++)
            m->guesses[i] = p->root[i] + piece * p->tangent[i];
        const int failed = correct(m, p, share);
        const kp_loop *strayed = failed ? NULL : strayed_loop(m, p, piece);
        if (strayed) fastest = strayed;
        if (failed || strayed) {
            if (piece > SHORTEST_PIECE) {
                piece /= 2;
                continue;
            }
            kinks++;
            if (failed || kinks > MOST_KINKS) return 1;
        }
        if (share == 1) return 0;
        keep_root(m, p);
        reached = share;
        piece *= 2;
    }
    warn_of_lost_root(m, fastest);
    return 1;
}

int kp_solve_on_path(kp_instance *m) {
    const int count = kp_driver_count();
    const int unknowns = KP_MODEL->unknowns.size;
    if (!count || kp_flags(m)[KP_INITIAL]) return kp_solve(m, m->values);

    double *after_goal = m->path + count;
    const path p = {m->path, after_goal, after_goal + unknowns, after_goal + 2 * unknowns};
    if (KP_MODEL->delayed.size) kp_look_back(m, m->values);
    kp_copy_drivers(m, p.goal);
    if (!memcmp(p.goal, m->drivers, (size_t)count * sizeof *p.goal)) return kp_solve(m, m->values);

    copy_unknowns(p.accepted, m->guesses);
    const int is_lost = follow(m, &p);
    copy_unknowns(m->guesses, p.accepted);
    if (!is_lost) return 0;
    for (int i = 0; i < count; i++) m->values[place_of_driver(i)] = p.goal[i];
    return kp_solve(m, m->values);
}
