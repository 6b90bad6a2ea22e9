/* Failures and misuse, on their way to the importer's logger. */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "instance.h"

int kp_fail(kp_instance *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(m->fmi.message, sizeof m->fmi.message, format, arguments);
    va_end(arguments);
    m->fmi.failed_at = *kp_time(m);
    return 1;
}

const char *kp_log_category(fmi2Status status) {
    if (status == fmi2Warning) return "logStatusWarning";
    if (status == fmi2Discard) return "logStatusDiscard";
    return "logStatusError";
}

fmi2Status kp_report(kp_instance *m, fmi2Status status) {
    const fmi2CallbackFunctions *callbacks = &m->fmi.callbacks;
    if (!callbacks->logger || !(m->fmi.logged & 1 << status)) return status;
    /* The text is the logger's format, since a logger written in Python cannot read arguments. */
    char text[2 * KP_MESSAGE_SIZE];
    char *end = text;
    for (const char *c = m->fmi.message; *c; c++) {
        if (*c == '%' || *c == '#') *end++ = *c;
        *end++ = *c;
    }
    *end = 0;
    callbacks->logger(callbacks->componentEnvironment, m->fmi.name, status, kp_log_category(status),
                      text);
    return status;
}

int kp_is_past_stop(kp_instance *m, double time, double slack) {
    if (time <= m->fmi.stop_time + slack + KP_TIME_ROUND_OFF * fabs(m->fmi.stop_time)) return 0;
    kp_fail(m, "The time %.15g s is past the stop time of %.15g s that fmi2SetupExperiment gave.",
            time, m->fmi.stop_time);
    kp_report(m, fmi2Error);
    return 1;
}

int kp_wrong_phase(kp_instance *m, const char *function) {
    kp_fail(m, "%s cannot be called in the instance's present state.", function);
    kp_report(m, fmi2Error);
    return 1;
}

int kp_reserve_history(kp_instance *m, size_t bytes) {
    if (bytes <= m->history_room) return 0;
    void *larger = realloc(m->history, 2 * bytes);
    if (!larger) return kp_fail(m, "There is not enough memory for the history of the delays.");
    m->history = larger;
    m->history_room = 2 * bytes;
    return 0;
}

fmi2Status kp_unsupported(kp_instance *m, const char *function) {
    if (!m) return fmi2Error;
    kp_fail(m, "This FMU does not support %s.", function);
    return kp_report(m, fmi2Error);
}
