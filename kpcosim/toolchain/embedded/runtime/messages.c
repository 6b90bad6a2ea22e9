/* Failures and asserts, on their way to the importer's logger. */
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "instance.h"

int kp_fail(kp_instance *m, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(m->message, sizeof m->message, format, arguments);
    va_end(arguments);
    m->failed_at = *kp_at(m, KP_MODEL->time);
    return 1;
}

fmi2Status kp_report(kp_instance *m, fmi2Status status) {
    const char *category = status == fmi2Warning   ? "logStatusWarning"
                           : status == fmi2Discard ? "logStatusDiscard"
                                                   : "logStatusError";
    /* The text is the logger's format, since a logger written in Python cannot read arguments. */
    char text[2 * KP_MESSAGE_SIZE], *end = text;
    for (const char *c = m->message; *c; c++) {
        if (*c == '%' || *c == '#') *end++ = *c;
        *end++ = *c;
    }
    *end = 0;
    if (m->callbacks.logger)
        m->callbacks.logger(m->callbacks.componentEnvironment, m->name, status, category, text);
    return status;
}

int kp_out_of_turn(kp_instance *m, int phases, const char *function) {
    if (!m) return 1;
    if (m->memory->phase & phases) return 0;
    kp_fail(m, "%s cannot be called in the instance's present state.", function);
    kp_report(m, fmi2Error);
    return 1;
}

static int describe(kp_instance *m, const kp_check *check) {
    const double *number = m->verdicts + KP_MODEL->check_count + check->first_number;
    kp_fail(m, "At t = %.9g s the assert at ", *kp_at(m, KP_MODEL->time));
    size_t used = strlen(m->message);
    for (const char *c = check->message; *c && used + 32 < sizeof m->message; c++) {
        if (*c == '\001')
            used += (size_t)snprintf(m->message + used, 32, "%g", *number++);
        else
            m->message[used++] = *c;
    }
    m->message[used] = 0;
    return 1;
}

static void verify(kp_instance *m, const double *x) {
    kp_call(m, KP_MODEL->verify, x, m->verdicts, m->verdicts + KP_MODEL->check_count);
}

int kp_failed_check(kp_instance *m, const double *x, int initial) {
    verify(m, x);
    for (int i = 0; i < KP_MODEL->check_count; i++) {
        const kp_check *check = &KP_MODEL->checks[i];
        if (!m->verdicts[i] && !check->warning && (initial || !check->initial))
            return describe(m, check);
    }
    return 0;
}

/* Each warning is given once. */
fmi2Status kp_report_warnings(kp_instance *m, int initial) {
    fmi2Status status = fmi2OK;
    if (!KP_MODEL->has_warnings || kp_refresh(m, KP_UNKNOWNS)) return status;
    verify(m, m->values);
    for (int i = 0; i < KP_MODEL->check_count; i++) {
        const kp_check *check = &KP_MODEL->checks[i];
        if (m->verdicts[i] || !check->warning || m->warned[i] || (check->initial && !initial))
            continue;
        m->warned[i] = describe(m, check);
        status = kp_report(m, fmi2Warning);
    }
    return status;
}
