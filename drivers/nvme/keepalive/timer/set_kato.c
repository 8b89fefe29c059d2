// SPDX-License-Identifier: GPL-2.0
/* Changes a controller's Keep Alive Timeout (KATO), and keeps track of changes that others make. */
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/takeover.h"
#include "set_kato.h"

/**
 * DOC: Changing KATO
 *
 * The host sets the Keep Alive Timeout (KATO) in its Connect command, and can change it later
 * with Set Features. The controller turns KATO into the timeout that it really uses, the Keep
 * Alive Timeout Total (KATT). The module counts KATO in milliseconds, in nka_ctrl.kato_ms.
 * nvme-core counts it in whole seconds, and uses its own value for every Connect.
 *
 * The module sends Set Features in three cases:
 *
 * - The user writes the sysfs file kato_ms. nka_kato_change() records the value and sleeps.
 *   nka_kato_run() sends the command. After the controller has accepted the value, the write
 *   waits up to READ_BACK_MS for ctrl/read_params.c to read the new KATT back.
 * - A new association has connected with a KATO other than nka_ctrl.kato_ms, typically because
 *   nvme-core has only the value rounded up to seconds.
 * - Keep-alive is handed back to nvme-core, and KATT is shorter than nvme-core's rounded-up
 *   KATO. nvme-core would then send too seldom, so the module sets the controller's KATO to the
 *   rounded value.
 *
 * Whenever a Set Features for KATO succeeds or is lost, the hook on nvme_complete_rq() calls
 * nka_kato_note_set_features(). The hook does so both for the module's commands and for a user's
 * passthrough commands. For the module's own command, the call comes before the command's
 * completion callback runs.
 *
 * Keep Alives go on during a change of KATO. While the module's Set Features is in flight,
 * nka_katt.pending_ms makes the send timer use the shorter of the old and the new timeout.
 *
 * nka_kato_change() holds the mutex nka_ctrl.kato_writer, so that only one writer waits at a
 * time. All other state is protected by nka_lock.
 */

/*
 * After the controller has accepted a new KATO, a write to the sysfs file kato_ms waits at most
 * this long for Get Features to return the new KATT.
 */
#define READ_BACK_MS	10000

/**
 * nka_kato_opened() - arrange for a new association to get the KATO in nka_ctrl.kato_ms
 * @assoc: the new association, before nka_assoc_add()
 * @kato_ms: the KATO in its Connect command
 *
 * If nka_ctrl.kato_ms is still 0, it is set to @kato_ms. If it has a value other than @kato_ms,
 * nka_kato_run() will send that value with Set Features.
 *
 * Context: The caller holds nka_lock.
 */
void nka_kato_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	lockdep_assert_held(&nka_lock);
	if (!ctrl->kato_ms)
		ctrl->kato_ms = kato_ms;
	else if (ctrl->kato_ms != kato_ms)
		assoc->kato.kato_to_set = ctrl->kato_ms;
}

/**
 * nka_kato_note_set_features() - note a Set Features for KATO that has succeeded or was lost
 * @assoc: the controller's newest association
 * @kato_ms: the KATO in the command
 * @answered: true if the command succeeded; false if it was cancelled, so its effect is unknown
 *
 * This is called for every such command, whether the module, an ioctl or io_uring sent it.
 *
 * Context: The caller holds nka_lock.
 */
void nka_kato_note_set_features(struct nka_assoc *assoc, u32 kato_ms, bool answered)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	lockdep_assert_held(&nka_lock);
	if (!answered) {
		nka_katt_unanswered(&assoc->params.katt, kato_ms);
		return;
	}

	ctrl->kato_ms = kato_ms;
	nka_params_kato_accepted(assoc, kato_ms);
	assoc->kato.kato_is_ours = nka_ctrl_in_charge(ctrl) || assoc->params.katt.pending_ms;
	nka_keepalive_restarted(assoc);
	if (!nka_ctrl_in_charge(ctrl)) {
		/*
		 * nvme-core is running keep-alive, so forget any KATO that the module had yet to
		 * send. Otherwise the module would send that older KATO when it is enabled again,
		 * and overwrite the KATO that has just been set.
		 */
		assoc->kato.kato_to_set = 0;
	} else if (!kato_ms) {
		nka_warn(ctrl, "the timer has been turned off; recovery cannot be proven safe");
	}
	nka_ctrl_kick(ctrl);
}

/* If a task that has written the sysfs file kato_ms is waiting, make its write return @result. */
static void finish_kato_write(struct nka_ctrl *ctrl, int result)
{
	if (ctrl->kato_result == -EINPROGRESS)
		ctrl->kato_result = result;
}

static void set_kato_done(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	u32 kato_ms = le32_to_cpu(cmd->command.sqe.features.dword11);

	assoc->params.katt.pending_ms = 0;
	if (status > 0)
		nka_warn(assoc->ctrl, "kato_ms: the controller refused %u with %s (status 0x%03x)",
			 kato_ms, nka_status_str(status), status);
	/*
	 * Give nvme-core the new KATO right away, since keep-alive may be handed back to
	 * nvme-core before KATT has been read back.
	 */
	if (!status)
		nka_core_store_kato(assoc->ctrl->shadow, kato_ms);
	if (assoc->kato.kato_to_set)
		return;
	if (status == NKA_STATUS_NO_MEMORY)
		assoc->kato.kato_to_set = kato_ms;
	else if (status == NVME_SC_KA_TIMEOUT_INVALID || status == NVME_SC_INVALID_FIELD)
		finish_kato_write(assoc->ctrl, -EINVAL);
	else if (status)
		finish_kato_write(assoc->ctrl, status > 0 ? -EIO : -ENOTCONN);
}

static void queue_set_kato(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, u32 kato_ms,
			   nka_done_fn *done, ktime_t now)
{
	struct nka_admin_request *command = nka_admin_cmd_queue(cmd, nvme_admin_set_features,
								done, now);

	command->sqe.features.fid = cpu_to_le32(NVME_FEAT_KATO);
	command->sqe.features.dword11 = cpu_to_le32(kato_ms);
	assoc->params.katt.pending_ms = kato_ms;
}

/**
 * nka_kato_needs_rounding() - test whether KATO has to be rounded up before nvme-core takes over
 * @ctrl: the controller
 *
 * nvme-core knows KATO only rounded up to whole seconds. If the controller's KATT is shorter
 * than that, nvme-core would send its Keep Alives too seldom.
 *
 * Context: The caller holds nka_lock.
 * Return: true if KATT may be shorter than nvme-core's rounded KATO, and the module is
 * responsible for the current KATO. The module is responsible if it sent that KATO, or was
 * running keep-alive when somebody else sent it.
 */
bool nka_kato_needs_rounding(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	lockdep_assert_held(&nka_lock);
	return nka_assoc_working(assoc) && assoc->kato.kato_is_ours &&
	       nka_katt_shortest_ms(&assoc->params.katt) <
	       nka_core_kato_ms(assoc->params.katt.asked_ms);
}

static void round_kato_done(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	assoc->params.katt.pending_ms = 0;
	assoc->kato.kato_is_ours = status == NKA_STATUS_NO_MEMORY;
	if (status > 0)
		nka_warn(assoc->ctrl,
			 "cannot round KATO up to seconds for nvme-core: %s (status 0x%03x)",
			 nka_status_str(status), status);
	if (status)
		return;
	/*
	 * nka_kato_note_set_features() has just stored the rounded value in nka_ctrl.kato_ms.
	 * Restore the value that the user asked for, and have that value sent again when the
	 * module next takes keep-alive over from nvme-core.
	 */
	assoc->ctrl->kato_ms = assoc->kato.unrounded_kato_ms;
	assoc->kato.kato_to_set = assoc->kato.kato_to_set ?: assoc->kato.unrounded_kato_ms;
}

static void round_kato_for_nvme_core(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_admin_cmd *cmd = nka_admin_cmd_get(assoc, NKA_CMD_SET_KATO, now);

	if (!cmd)
		return;
	assoc->kato.unrounded_kato_ms = assoc->params.katt.asked_ms;
	queue_set_kato(assoc, cmd, nka_core_kato_ms(assoc->params.katt.asked_ms),
		       round_kato_done, now);
}

/*
 * Send the "ready" uevent when the controller is live for the first time. The uevent tells udev
 * rules that the sysfs files kato_ms and mode can now be written.
 */
static void announce_ready(struct nka_ctrl *ctrl)
{
	if (ctrl->announced_ready || ctrl->attach_state != NKA_CTRL_ATTACHED || !ctrl->assoc ||
	    ctrl->assoc->fsm.reached < NKA_ASSOC_LIVE)
		return;
	ctrl->announced_ready = true;
	nka_uevent(ctrl, "NVME_KEEPALIVE=ready");
}

static ktime_t await_katt_read_back(struct nka_assoc *assoc, ktime_t now)
{
	ktime_t limit = assoc->params.kato_set_at + ms_to_ktime(READ_BACK_MS);

	if (assoc->params.read_back || now >= limit)
		finish_kato_write(assoc->ctrl, 0);
	return assoc->ctrl->kato_result == -EINPROGRESS ? limit : KTIME_MAX;
}

/**
 * nka_kato_run() - send a pending change of KATO, and finish a waiting write to kato_ms
 * @ctrl: the controller
 * @now: the current time
 *
 * This function also sends the controller's "ready" uevent.
 *
 * Context: The caller holds nka_lock.
 * Return: when to call this function again, or KTIME_MAX if only an event can make that
 * necessary.
 */
ktime_t nka_kato_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc;
	struct nka_admin_cmd *cmd;

	lockdep_assert_held(&nka_lock);
	announce_ready(ctrl);
	if (!nka_assoc_usable(assoc)) {
		if (assoc && ctrl->kato_result == -EINPROGRESS)
			assoc->kato.kato_to_set = 0;
		finish_kato_write(ctrl, -ENOTCONN);
		if (nka_kato_needs_rounding(ctrl))
			round_kato_for_nvme_core(assoc, now);
		return KTIME_MAX;
	}
	cmd = nka_admin_cmd_get(assoc, NKA_CMD_SET_KATO, now);
	if (!cmd)
		return KTIME_MAX;
	if (!assoc->kato.kato_to_set)
		return await_katt_read_back(assoc, now);
	queue_set_kato(assoc, cmd, assoc->kato.kato_to_set, set_kato_done, now);
	assoc->kato.kato_to_set = 0;
	return KTIME_MAX;
}

static int start_kato_write(struct nka_ctrl *ctrl, u32 kato_ms)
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

/**
 * nka_kato_change() - change a controller's KATO, for a write to the sysfs file kato_ms
 * @ctrl: the controller
 * @kato_ms: the new KATO, which must not be 0
 *
 * Waits until the controller has accepted the value, and then for up to READ_BACK_MS until the
 * new KATT has been read back.
 *
 * Context: Process context. Sleeps, killably. The caller must not hold nka_lock.
 * Return: 0 on success; -EPERM if enable is 0; -ENOTCONN if the controller is not connected, or
 * the association ends meanwhile; -EINVAL if the controller refuses the value; -EIO for any other
 * error status; -EINTR or -ERESTARTSYS after a fatal signal.
 */
int nka_kato_change(struct nka_ctrl *ctrl, u32 kato_ms)
{
	int err = mutex_lock_killable(&ctrl->kato_writer);

	if (err)
		return err;
	err = start_kato_write(ctrl, kato_ms) ?:
	      wait_event_killable(ctrl->changed,
				  nka_locked(ctrl->kato_result != -EINPROGRESS ||
					     ctrl->attach_state >= NKA_CTRL_DETACHED)) ?:
	      nka_locked(ctrl->kato_result);
	mutex_unlock(&ctrl->kato_writer);
	return err == -EINPROGRESS ? -ENOTCONN : err;
}
