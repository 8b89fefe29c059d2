// SPDX-License-Identifier: GPL-2.0
/*
 * Checks on each association that the module really protects the controller. On a changed kernel, a
 * hook can be installed successfully and yet never be called. So the module verifies four things.
 * It can send its own admin commands. Those commands complete through the hook on
 * nvme_complete_rq(). The hook on nvme_change_ctrl_state() saw the controller go live. And every
 * TCP socket of the association has been found.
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
	 * Use the module's Identify command to judge whether the module can send commands. Identify
	 * suits that purpose because it is sent on every association, and needs a data buffer as
	 * well as a request.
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
 * Logs an error when the check fails. Logs another line if the failure later goes away.
 *
 * Context: The caller holds nka_lock.
 */
void nka_selfcheck_run(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;
	enum nka_check check;

	lockdep_assert_held(&nka_lock);
	/*
	 * Normally an association is checked only while the module can send commands on it. But if
	 * a command has bypassed the completion hook, check even a lost association. A kernel
	 * change could make only cancelled commands bypass the hook, and that fault would not show
	 * until the loss.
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
