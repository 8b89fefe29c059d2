// SPDX-License-Identifier: GPL-2.0
/*
 * A kernel can change in ways that leave a hook in place and useless. So each
 * association has to show that the module sees what it relies on.
 */
#include "assoc.h"
#include "host/ctrl_info.h"
#include "host/sockets.h"
#include "messages.h"
#include "selfcheck.h"

static const char *const reasons[] = {
	[NKA_CHECK_CANNOT_SEND] =
		"the module's Identify cannot be sent, so CQT is unknown",
	[NKA_CHECK_COMPLETIONS_UNSEEN] =
		"commands complete without passing the module's hook, so a lost write would not be held",
	[NKA_CHECK_STATES_UNSEEN] =
		"it went live without passing the module's hook, so a held write could reach the wrong namespace",
	[NKA_CHECK_SOCKETS_UNSEEN] =
		"not all of its sockets were found, so they could retransmit after a wait",
};

static enum nka_check verdict(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (assoc->came_back_unseen)
		return NKA_CHECK_COMPLETIONS_UNSEEN;
	if (nka_shadow_live_unseen(ctrl->shadow))
		return NKA_CHECK_STATES_UNSEEN;
	if (!nka_sockets_all_found(assoc->sockets))
		return NKA_CHECK_SOCKETS_UNSEEN;
	/* Every association needs this command, and it needs a buffer as well as a request. */
	if (nka_admin_cmd_starved(assoc, NKA_CMD_IDENTIFY) && !nka_params_cqt_confirmed(&assoc->params))
		return NKA_CHECK_CANNOT_SEND;
	if (assoc->came_back_seen && assoc->fsm.reached >= NKA_ASSOC_LIVE)
		return NKA_CHECK_PASSED;
	return NKA_CHECK_PENDING;
}

void nka_selfcheck_run(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;
	enum nka_check check;

	/* A cancelled command that went past the hook shows only after the loss. */
	if (!nka_assoc_usable(assoc) && !(assoc && assoc->came_back_unseen))
		return;
	check = verdict(assoc);
	if (check == assoc->check)
		return;
	if (check > NKA_CHECK_PASSED)
		nka_printk(ctrl, KERN_ERR, "this controller is NOT protected: %s", reasons[check]);
	else if (assoc->check > NKA_CHECK_PASSED)
		nka_printk(ctrl, KERN_INFO, "this controller is protected again");
	assoc->check = check;
}
