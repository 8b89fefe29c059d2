// SPDX-License-Identifier: GPL-2.0
/*
 * Withholds Keep Alives, so that the controller's timer can be measured. Whoever
 * asks for it has to keep asking, so they resume if that process dies.
 */
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/traffic.h"
#include "withhold.h"

static int refuse(struct nka_ctrl *ctrl, int err, const char *reason)
{
	nka_warn(ctrl, "probe/withhold_ms: refused: %s", reason);
	return err;
}

int nka_withhold(struct nka_ctrl *ctrl, u32 for_ms)
{
	if (!nka_ctrl_withholds(ctrl)) {
		if (!for_ms)
			return 0;
		if (!ctrl->settings[NKA_SETTING_ENABLE])
			return refuse(ctrl, -EPERM, "enable is 0");
		if (!nka_assoc_usable(ctrl->assoc) || ctrl->assoc->fsm.state != NKA_ASSOC_LIVE)
			return refuse(ctrl, -ENOTCONN, "not connected");
		ctrl->withholding.state = NKA_WITHHOLD_ACTIVE;
		nka_warn(ctrl, "withholding Keep Alives for a probe");
	}
	ctrl->withholding.until = ktime_get() + ms_to_ktime(for_ms);
	nka_ctrl_kick(ctrl);
	return 0;
}

ktime_t nka_withhold_run(struct nka_ctrl *ctrl, ktime_t now)
{
	if (!nka_ctrl_withholds(ctrl))
		return KTIME_MAX;
	if (now < ctrl->withholding.until && nka_ctrl_in_charge(ctrl))
		return ctrl->withholding.until;
	/* None can be sent before one from earlier is back, and the timer would blame the host. */
	if (ctrl->admin_cmds[NKA_CMD_KEEPALIVE].busy && nka_ctrl_in_charge(ctrl))
		return KTIME_MAX;
	ctrl->withholding.state = NKA_WITHHOLD_RESUMED;
	nka_warn(ctrl, "no longer withholding Keep Alives");
	return KTIME_MAX;
}

static u32 ms_since(ktime_t moment)
{
	return clamp_t(s64, ktime_ms_delta(ktime_get(), moment), 0, U32_MAX);
}

struct nka_silence nka_withhold_silence(struct nka_ctrl *ctrl)
{
	if (ctrl->withholding.state == NKA_WITHHOLD_ENDED)
		return ctrl->withholding.silence;
	return (struct nka_silence) {
		.since_keep_alive_ms = ms_since(nka_traffic_last_restart(ctrl->shadow)),
		.since_command_ms = ms_since(nka_traffic_last_command(ctrl->shadow)),
	};
}

/* Of the newest association. Only now are the commands that were in flight known. */
void nka_withhold_ended(struct nka_ctrl *ctrl)
{
	if (!nka_ctrl_withholds(ctrl))
		return;
	ctrl->withholding.silence = nka_withhold_silence(ctrl);
	ctrl->withholding.loss = ctrl->assoc->fsm.loss ?: NKA_LOSS_RESET;
	ctrl->withholding.state = NKA_WITHHOLD_ENDED;
}

const char *nka_withhold_outcome(struct nka_ctrl *ctrl)
{
	switch (ctrl->withholding.state) {
	case NKA_WITHHOLD_ACTIVE:
		return "withholding";
	case NKA_WITHHOLD_RESUMED:
		return "resumed";
	case NKA_WITHHOLD_ENDED:
		return nka_loss_str(ctrl->withholding.loss);
	default:
		return "none";
	}
}
