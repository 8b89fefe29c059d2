// SPDX-License-Identifier: GPL-2.0
/* The strings that sysfs, the kernel log, uevents and trace events show for the module's enums. */
#include <linux/nvme.h>

#include "enum_names.h"

/**
 * nka_state_str() - name a controller's state
 * @state: the state
 *
 * Context: Any context.
 * Return: the string that the sysfs file "state" shows.
 */
const char *nka_state_str(enum nka_state state)
{
	static const char *const names[] = {
		[NKA_STATE_DISCONNECTED] = "disconnected",
		[NKA_STATE_RUNNING] = "running",
		[NKA_STATE_TIMER_OFF] = "timer_off",
		[NKA_STATE_DISCONNECTING] = "disconnecting",
		[NKA_STATE_RECOVERING] = "recovering",
		[NKA_STATE_DISABLED] = "disabled",
		[NKA_STATE_FAILING] = "failing",
		[NKA_STATE_UNPROTECTED] = "unprotected",
		[NKA_STATE_WITHHOLDING] = "withholding",
	};

	return names[state];
}

/**
 * nka_check_str() - name a result of the self-check
 * @check: the result
 *
 * Context: Any context.
 * Return: the string that the sysfs file "self_check" shows.
 */
const char *nka_check_str(enum nka_check check)
{
	static const char *const names[] = {
		[NKA_CHECK_PENDING] = "pending",
		[NKA_CHECK_PASSED] = "passed",
		[NKA_CHECK_CANNOT_SEND] = "cannot_send",
		[NKA_CHECK_COMPLETIONS_UNSEEN] = "completions_unseen",
		[NKA_CHECK_STATES_UNSEEN] = "states_unseen",
		[NKA_CHECK_SOCKETS_UNSEEN] = "sockets_unseen",
	};

	return names[check];
}

/**
 * nka_loss_str() - name the reason for which an association was lost
 * @loss: the reason
 *
 * Context: Any context.
 * Return: the string that the sysfs file "last_loss" shows.
 */
const char *nka_loss_str(enum nka_loss loss)
{
	static const char *const names[] = {
		[NKA_LOSS_NONE] = "none",
		[NKA_LOSS_TRANSPORT] = "transport",
		[NKA_LOSS_IO_TIMEOUT] = "io_timeout",
		[NKA_LOSS_RESET] = "reset",
		[NKA_LOSS_DELETE] = "delete",
		[NKA_LOSS_KEEPALIVE] = "keepalive",
		[NKA_LOSS_REPORTED] = "reported",
	};

	return names[loss];
}

/**
 * nka_method_str() - name a way of ending a recovery wait
 * @method: the way in which the wait ended
 *
 * Context: Any context.
 * Return: the string that the sysfs file "last_recovery" shows.
 */
const char *nka_method_str(enum nka_method method)
{
	return nka_methods[method].name;
}

/**
 * nka_answer_str() - name the target's answer to a target query
 * @answer: the answer
 *
 * Context: Any context.
 * Return: the string that the trace event nvme_keepalive_query shows.
 */
const char *nka_answer_str(enum nka_answer answer)
{
	static const char *const names[NKA_ANSWER_COUNT] = {
		[NKA_ANSWER_NONE] = "none",
		[NKA_ANSWER_OTHER] = "other",
		[NKA_ANSWER_GONE] = "gone",
		[NKA_ANSWER_EXISTS] = "exists",
		[NKA_ANSWER_EXISTS_SPDK] = "exists",
		[NKA_ANSWER_ACCEPTED] = "accepted",
	};

	return names[answer];
}

/**
 * nka_status_str() - describe an NVMe error status for the kernel log
 * @status: the Status Code Type in bits 10:8, and the Status Code in bits 7:0
 *
 * The module cannot use nvme-core's nvme_get_error_status_str(), which is not exported and has
 * its table only with CONFIG_NVME_VERBOSE_ERRORS.
 *
 * Context: Any context.
 * Return: the name of the status, if the module's commands are likely to get that status. Otherwise
 * a description of the Status Code Type.
 */
const char *nka_status_str(int status)
{
	switch (status) {
	case NVME_SC_INVALID_OPCODE:
		return "Invalid Command Opcode";
	case NVME_SC_INVALID_FIELD:
		return "Invalid Field in Command";
	case NVME_SC_INTERNAL:
		return "Internal Error";
	case NVME_SC_ABORT_REQ:
		return "Command Abort Requested";
	case NVME_SC_CMD_SEQ_ERROR:
		return "Command Sequence Error";
	case NVME_SC_KA_TIMEOUT_EXPIRED:
		return "Keep Alive Timer Expired";
	case NVME_SC_KA_TIMEOUT_INVALID:
		return "Keep Alive Timeout Invalid";
	case NVME_SC_CMD_INTERRUPTED:
		return "Command Interrupted";
	case NVME_SC_TRANSIENT_TR_ERR:
		return "Transient Transport Error";
	case NVME_SC_INVALID_LOG_PAGE:
		return "Invalid Log Page";
	case NVME_SC_FEATURE_NOT_CHANGEABLE:
		return "Feature Not Changeable";
	case NVME_SC_AUTH_REQUIRED:
		return "Authentication Required";
	}
	switch (status >> 8) {
	case 0:
		return "a generic error";
	case 1:
		return "a command specific error";
	case 2:
		return "a media error";
	case 3:
		return "a path error";
	default:
		return "a vendor specific or reserved error";
	}
}
