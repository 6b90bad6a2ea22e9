/* What stepping adds to the compiled loop. engines.py is the definition. */
#include "../loop.c"

/* Begins the next period, as far as that can be done twice to the same effect. */
KP_EXPORT int kp_loop_look(kp_loop *loop) {
    const double time = (double)loop->k * loop->period;
    loop->marks[TIME] = time;
    const int status = read_outputs(loop, time, loop->board.outputs);
    if (status) return status;
    move_to(loop, time);
    if (!loop->has_sensors) return OK;
    for (kp_task *task = loop->tasks; task < loop->tasks + loop->task_count; task++) {
        if (is_due(loop, task->next_sample, time)) sense(task, &loop->board);
    }
    return OK;
}

/* manual.py mirrors this struct. */
typedef struct {
    const kp_kernel *law;
    const double *commands; /* NaN where the law's own holds */
    const int *channels;
    const int *own_outputs;
    const double *lower;
    const double *upper;
    long long count;
} manual_control;

/* (memory, measured, references) -> (memory, u), with the program's commands in u. */
KP_EXPORT void kp_manual_step(const double *const *in, double *const *out, double *work) {
    const manual_control *self = (const manual_control *)(void *)work;
    call(self->law, in[0], in[1], in[2], out);
    for (long long i = 0; i < self->count; i++) {
        const double command = self->commands[self->channels[i]];
        if (isnan(command)) continue;
        out[1][self->own_outputs[i]] = fmin(fmax(command, self->lower[i]), self->upper[i]);
    }
}
