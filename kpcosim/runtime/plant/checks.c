/* The model's `assert` and `terminate`. */
#include <stdio.h>
#include <string.h>

#include "instance.h"

#define NUMBER_ROOM 32 /* characters, for any number that "%g" writes */

/* Puts the check's message, with its numbers, in the instance. Returns 1. */
static int describe(kp_instance *m, const kp_check *check) {
    const double *number = m->verdicts + KP_MODEL->check_count + check->first_number;
    kp_fail(m, "At t = %.9g s ", *kp_time(m));
    size_t used = strlen(m->fmi.message);
    for (const char *c = check->message; *c && used + NUMBER_ROOM < sizeof m->fmi.message; c++) {
        if (*c == '\001')
            used += (size_t)snprintf(m->fmi.message + used, NUMBER_ROOM, "%g", *number++);
        else
            m->fmi.message[used++] = *c;
    }
    m->fmi.message[used] = 0;
    return 1;
}

int kp_review(kp_instance *m, const double *x, int moments, int notify) {
    kp_call(m, KP_MODEL->verify, x, m->verdicts, m->verdicts + KP_MODEL->check_count);
    for (int i = 0; i < KP_MODEL->check_count; i++) {
        const kp_check *check = &KP_MODEL->checks[i];
        if (m->verdicts[i] || !(check->moment & moments)) continue;
        if (check->effect == KP_CHECK_ERROR) return describe(m, check);
        if (!notify || m->notified[i]) continue;
        m->notified[i] = describe(m, check);
        if (check->effect == KP_CHECK_TERMINATE) m->memory->stopped = 1;
        if (check->effect == KP_CHECK_WARNING) m->warned = 1;
        kp_report(m, fmi2Warning);
    }
    return 0;
}

int kp_not_a_number(kp_instance *m, int place) {
    const kp_variable *variable = KP_MODEL->variables;
    while (variable->place != place) variable++;
    return kp_fail(m, "At t = %.9g s %s is not a number.", *kp_time(m), variable->name);
}

fmi2Status kp_status(kp_instance *m, int failed) {
    const int warned = m->warned;
    m->warned = 0;
    if (failed) return kp_report(m, fmi2Error);
    return warned ? fmi2Warning : fmi2OK;
}
