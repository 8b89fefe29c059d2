/* SPDX-License-Identifier: GPL-2.0 */
/* Values that users see by name, in sysfs, the kernel log, uevents and trace events. */
#ifndef NKA_CTRL_ENUM_NAMES_H
#define NKA_CTRL_ENUM_NAMES_H

#include "protocol/assoc_state.h"
#include "protocol/query_pdu.h"

/* The values of the sysfs file "state". Documentation/ABI describes each. */
enum nka_state {
	NKA_STATE_DISCONNECTED,
	NKA_STATE_RUNNING,
	NKA_STATE_TIMER_OFF,
	NKA_STATE_DISCONNECTING,
	NKA_STATE_RECOVERING,
	NKA_STATE_DISABLED,
	NKA_STATE_FAILING,
	NKA_STATE_UNPROTECTED,
	NKA_STATE_WITHHOLDING,
};

/*
 * The values of the sysfs file "self_check". Every value greater than NKA_CHECK_PASSED is a
 * failure.
 */
enum nka_check {
	NKA_CHECK_PENDING,
	NKA_CHECK_PASSED,
	NKA_CHECK_CANNOT_SEND,
	NKA_CHECK_COMPLETIONS_UNSEEN,
	NKA_CHECK_STATES_UNSEEN,
	NKA_CHECK_SOCKETS_UNSEEN,
};

const char *nka_state_str(enum nka_state state);
const char *nka_check_str(enum nka_check check);
const char *nka_loss_str(enum nka_loss loss);
const char *nka_method_str(enum nka_method method);
const char *nka_answer_str(enum nka_answer answer);
const char *nka_status_str(int status);

#endif
