// SPDX-License-Identifier: GPL-2.0
/*
 * Checks on each association that the module really protects the controller. On a changed
 * kernel, a hook can be installed successfully and yet never be called. So the module verifies
 * that its own admin commands can be sent and complete through its hook on nvme_complete_rq(),
 * that its hook on nvme_change_ctrl_state() saw the controller go live, and that it has found
 * every TCP socket.
 */
#include "assoc.h"
#include "host/ctrl_info.h"
#include "host/sockets.h"
#include "messages.h"
#include "selfcheck.h"

static const char *const failure_reasons[] = {
	[NKA_CHECK_CANNOT_SEND] =
		"the module's Identify cannot be sent, so CQT is unknown",
	[NKA_CHECK_COMPLETIONS_UNSEEN] =
		"commands complete without passing the module's hook, so a lost write would not be held",
	[NKA_CHECK_STATES_UNSEEN] =
		"it went live without passing the module's hook, so a held write could reach the wrong namespace",
	[NKA_CHECK_SOCKETS_UNSEEN] =
		"not all of its sockets were found, so they could retransmit after a wait",
};

static enum nka_check selfcheck_result(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (assoc->completion_hook_missed)
		return NKA_CHECK_COMPLETIONS_UNSEEN;
	if (nka_shadow_live_unseen(ctrl->shadow))
		return NKA_CHECK_STATES_UNSEEN;
	if (!nka_sockets_all_found(assoc->sockets))
		return NKA_CHECK_SOCKETS_UNSEEN;
	/*
	 * Identify is the test of whether the module can send commands, because every
	 * association sends it, and because it needs a data buffer as well as a request.
	 */
	if (nka_admin_cmd_cannot_allocate(assoc, NKA_CMD_IDENTIFY) &&
	    !nka_params_cqt_confirmed(&assoc->params))
		return NKA_CHECK_CANNOT_SEND;
	if (assoc->completion_hook_seen && assoc->fsm.reached >= NKA_ASSOC_LIVE)
		return NKA_CHECK_PASSED;
	return NKA_CHECK_PENDING;
}

/**
 * nka_selfcheck_run() - update the self-check of a controller's newest association
 * @ctrl: the controller
 *
 * Logs an error when the check fails, and a further line if it stops failing.
 *
 * Context: The caller holds nka_lock.
 */
void nka_selfcheck_run(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;
	enum nka_check check;

	lockdep_assert_held(&nka_lock);
	/*
	 * Normally only a usable association is checked. The exception is a command that has
	 * bypassed the completion hook: if only cancelled commands bypass the hook, the fault
	 * cannot show before the association is lost.
	 */
	if (!nka_assoc_usable(assoc) && !(assoc && assoc->completion_hook_missed))
		return;
	check = selfcheck_result(assoc);
	if (check == assoc->check)
		return;
	if (check > NKA_CHECK_PASSED)
		nka_printk(ctrl, KERN_ERR, "this controller is NOT protected: %s",
			   failure_reasons[check]);
	else if (assoc->check > NKA_CHECK_PASSED)
		nka_printk(ctrl, KERN_INFO, "this controller is protected again");
	assoc->check = check;
}
