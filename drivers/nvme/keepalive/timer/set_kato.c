// SPDX-License-Identifier: GPL-2.0
/* Sets an association's timeout, and follows what others set. Keep-alive does not wait. */
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/takeover.h"
#include "set_kato.h"

/* How long a write to kato_ms waits for Get Features */
#define READ_BACK_MS	10000

/* Before it becomes the newest association. */
void nka_kato_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (!ctrl->kato_ms)
		ctrl->kato_ms = kato_ms;
	else if (ctrl->kato_ms != kato_ms)
		assoc->kato.kato_to_set = ctrl->kato_ms;
}

/* Whoever sent it: the module, an ioctl or io_uring. */
void nka_kato_set_by_another(struct nka_assoc *assoc, u32 kato_ms, bool answered)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (!answered) {
		nka_katt_unanswered(&assoc->params.katt, kato_ms);
		return;
	}

	ctrl->kato_ms = kato_ms;
	nka_params_kato_accepted(assoc, kato_ms);
	assoc->kato.kato_is_ours = nka_ctrl_in_charge(ctrl) || assoc->params.katt.pending_ms;
	nka_keepalive_restarted(assoc);
	if (!nka_ctrl_in_charge(ctrl)) {
		/* An old request of the module's must not undo this when it is enabled. */
		assoc->kato.kato_to_set = 0;
	} else if (!kato_ms) {
		nka_warn(ctrl, "the timer has been turned off; recovery cannot be proven safe");
	}
	nka_ctrl_kick(ctrl);
}

static void finish_write(struct nka_ctrl *ctrl, int result)
{
	if (ctrl->kato_result == -EINPROGRESS)
		ctrl->kato_result = result;
}

static void kato_written(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	u32 kato_ms = le32_to_cpu(cmd->command.sqe.features.dword11);

	assoc->params.katt.pending_ms = 0;
	if (status > 0)
		nka_warn(assoc->ctrl, "kato_ms: the controller refused %u with %s (status 0x%03x)",
			 kato_ms, nka_status_str(status), status);
	/* Now, in case nvme-core takes over before the read-back. */
	if (!status)
		nka_core_store_kato(assoc->ctrl->shadow, kato_ms);
	if (assoc->kato.kato_to_set)
		return;
	if (status == NKA_STATUS_NO_MEMORY)
		assoc->kato.kato_to_set = kato_ms;
	else if (status == NVME_SC_KA_TIMEOUT_INVALID || status == NVME_SC_INVALID_FIELD)
		finish_write(assoc->ctrl, -EINVAL);
	else if (status)
		finish_write(assoc->ctrl, status > 0 ? -EIO : -ENOTCONN);
}

static void queue_kato(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, u32 kato_ms,
		       nka_done_fn *done, ktime_t now)
{
	struct nka_admin_request *command = nka_admin_cmd_queue(cmd, nvme_admin_set_features, done, now);

	command->sqe.features.fid = cpu_to_le32(NVME_FEAT_KATO);
	command->sqe.features.dword11 = cpu_to_le32(kato_ms);
	assoc->params.katt.pending_ms = kato_ms;
}

/* nvme-core counts in seconds, and would send too seldom for a shorter KATT. */
bool nka_kato_needs_rounding(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	return nka_assoc_working(assoc) && assoc->kato.kato_is_ours &&
	       nka_katt_shortest_ms(&assoc->params.katt) <
	       nka_core_kato_ms(assoc->params.katt.asked_ms);
}

static void kato_rounded(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	assoc->params.katt.pending_ms = 0;
	assoc->kato.kato_is_ours = status == NKA_STATUS_NO_MEMORY;
	if (status > 0)
		nka_warn(assoc->ctrl, "cannot round KATO up to seconds for nvme-core: %s (status 0x%03x)",
			 nka_status_str(status), status);
	if (status)
		return;
	/* kato_ms stays what was asked for, and is set again when the module takes over. */
	assoc->ctrl->kato_ms = assoc->kato.unrounded_kato_ms;
	assoc->kato.kato_to_set = assoc->kato.kato_to_set ?: assoc->kato.unrounded_kato_ms;
}

static void round_for_nvme_core(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_admin_cmd *cmd = nka_admin_cmd_get(assoc, NKA_CMD_SET_KATO, now);

	if (!cmd)
		return;
	assoc->kato.unrounded_kato_ms = assoc->params.katt.asked_ms;
	queue_kato(assoc, cmd, nka_core_kato_ms(assoc->params.katt.asked_ms), kato_rounded, now);
}

/* The moment for udev rules: the controller can now take kato_ms and mode. */
static void announce_ready(struct nka_ctrl *ctrl)
{
	if (ctrl->announced_ready || ctrl->attach_state != NKA_CTRL_ATTACHED || !ctrl->assoc ||
	    ctrl->assoc->fsm.reached < NKA_ASSOC_LIVE)
		return;
	ctrl->announced_ready = true;
	nka_uevent(ctrl, "NVME_KEEPALIVE=ready");
}

static ktime_t await_read_back(struct nka_assoc *assoc, ktime_t now)
{
	ktime_t limit = assoc->params.kato_set_at + ms_to_ktime(READ_BACK_MS);

	if (assoc->params.read_back || now >= limit)
		finish_write(assoc->ctrl, 0);
	return assoc->ctrl->kato_result == -EINPROGRESS ? limit : KTIME_MAX;
}

ktime_t nka_kato_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc;
	struct nka_admin_cmd *cmd;

	announce_ready(ctrl);
	if (!nka_assoc_usable(assoc)) {
		if (assoc && ctrl->kato_result == -EINPROGRESS)
			assoc->kato.kato_to_set = 0;
		finish_write(ctrl, -ENOTCONN);
		if (nka_kato_needs_rounding(ctrl))
			round_for_nvme_core(assoc, now);
		return KTIME_MAX;
	}
	cmd = nka_admin_cmd_get(assoc, NKA_CMD_SET_KATO, now);
	if (!cmd)
		return KTIME_MAX;
	if (!assoc->kato.kato_to_set)
		return await_read_back(assoc, now);
	queue_kato(assoc, cmd, assoc->kato.kato_to_set, kato_written, now);
	assoc->kato.kato_to_set = 0;
	return KTIME_MAX;
}

static int start_write(struct nka_ctrl *ctrl, u32 kato_ms)
{
	guard(nka)();

	if (!nka_assoc_usable(ctrl->assoc)) {
		bool enabled = ctrl->settings[NKA_SETTING_ENABLE];

		dev_warn_ratelimited(ctrl->dev, "keepalive: kato_ms: refused: %s\n",
				     enabled ? "not connected" : "enable is 0");
		return enabled ? -ENOTCONN : -EPERM;
	}
	ctrl->assoc->kato.kato_to_set = kato_ms;
	ctrl->kato_result = -EINPROGRESS;
	nka_ctrl_kick(ctrl);
	return 0;
}

/* Returns once the controller has accepted the value and KATT has been read back. */
int nka_kato_change(struct nka_ctrl *ctrl, u32 kato_ms)
{
	int err = mutex_lock_killable(&ctrl->kato_writer);

	if (err)
		return err;
	err = start_write(ctrl, kato_ms) ?:
	      wait_event_killable(ctrl->changed,
				  nka_locked(ctrl->kato_result != -EINPROGRESS ||
					     ctrl->attach_state >= NKA_CTRL_DETACHED)) ?:
	      nka_locked(ctrl->kato_result);
	mutex_unlock(&ctrl->kato_writer);
	return err == -EINPROGRESS ? -ENOTCONN : err;
}
