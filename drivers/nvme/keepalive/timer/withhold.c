// SPDX-License-Identifier: GPL-2.0
/*
 * Withholds Keep Alives, so that "nvme-keepalive probe" can measure when the controller times
 * out. Each write to the sysfs file probe/withhold_ms withholds Keep Alives for at most ten
 * seconds, so the tool has to keep writing the file. Keep Alives therefore resume by themselves
 * if the tool dies.
 */
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/traffic.h"
#include "withhold.h"

static int refuse_withholding(struct nka_ctrl *ctrl, int err, const char *reason)
{
	nka_warn(ctrl, "probe/withhold_ms: refused: %s", reason);
	return err;
}

/**
 * nka_withhold() - start, extend or stop withholding Keep Alives
 * @ctrl: the controller
 * @for_ms: for how long from now to withhold them, or 0 to stop
 *
 * Context: The caller holds nka_lock.
 * Return: 0, -EPERM if enable is 0, or -ENOTCONN if the controller is not live.
 */
int nka_withhold(struct nka_ctrl *ctrl, u32 for_ms)
{
	lockdep_assert_held(&nka_lock);
	if (!nka_ctrl_withholds(ctrl)) {
		if (!for_ms)
			return 0;
		if (!ctrl->settings[NKA_SETTING_ENABLE])
			return refuse_withholding(ctrl, -EPERM, "enable is 0");
		if (!nka_assoc_usable(ctrl->assoc) || ctrl->assoc->fsm.state != NKA_ASSOC_LIVE)
			return refuse_withholding(ctrl, -ENOTCONN, "not connected");
		ctrl->withholding.state = NKA_WITHHOLD_ACTIVE;
		nka_warn(ctrl, "withholding Keep Alives for a probe");
	}
	ctrl->withholding.until = ktime_get() + ms_to_ktime(for_ms);
	nka_ctrl_kick(ctrl);
	return 0;
}

/**
 * nka_withhold_run() - resume Keep Alives when the time for withholding them is up
 * @ctrl: the controller
 * @now: the current time
 *
 * Context: The caller holds nka_lock.
 * Return: when to call this function again, or KTIME_MAX if only an event can make that
 * necessary.
 */
ktime_t nka_withhold_run(struct nka_ctrl *ctrl, ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	if (!nka_ctrl_withholds(ctrl))
		return KTIME_MAX;
	if (now < ctrl->withholding.until && nka_ctrl_in_charge(ctrl))
		return ctrl->withholding.until;
	/*
	 * If a Keep Alive from before the withholding is still in flight, go on withholding until
	 * that command completes. The module cannot send a second Keep Alive before then. If the
	 * send timer were restarted now, it would wrongly report that the host could not send a
	 * Keep Alive.
	 */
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

/**
 * nka_withhold_silence() - report how long the host has been silent towards a controller
 * @ctrl: the controller, which must not have been removed
 *
 * Context: The caller holds nka_lock.
 * Return: the time since the last Keep Alive, and the time since the last command. Both are
 * normally measured up to now. If the association ended during the most recent withholding, both
 * are measured up to the end of that association.
 */
struct nka_silence nka_withhold_silence(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->withholding.state == NKA_WITHHOLD_ENDED)
		return ctrl->withholding.silence;
	return (struct nka_silence) {
		.since_keep_alive_ms = ms_since(nka_traffic_last_restart(ctrl->shadow)),
		.since_command_ms = ms_since(nka_traffic_last_command(ctrl->shadow)),
	};
}

/**
 * nka_withhold_ended() - record that an association has ended while Keep Alives are withheld
 * @ctrl: the controller whose newest association the transport has just torn down
 *
 * This function also records how long the host had been silent. That cannot be done earlier, at
 * the loss. The module learns a command's submission time only when the command completes, so the
 * last submission is known only after the teardown.
 *
 * Context: The caller holds nka_lock.
 */
void nka_withhold_ended(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (!nka_ctrl_withholds(ctrl))
		return;
	ctrl->withholding.silence = nka_withhold_silence(ctrl);
	ctrl->withholding.loss = ctrl->assoc->fsm.loss ?: NKA_LOSS_RESET;
	ctrl->withholding.state = NKA_WITHHOLD_ENDED;
}

/**
 * nka_withhold_outcome() - describe what became of the last withholding of Keep Alives
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 * Return: the string that the sysfs file probe/outcome shows.
 */
const char *nka_withhold_outcome(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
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
