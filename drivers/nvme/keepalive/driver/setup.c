// SPDX-License-Identifier: GPL-2.0
/* Sets an association's timeout, reads it back, and reads Identify. Keep-alive does not wait. */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "bridge/controller.h"
#include "bridge/takeover.h"
#include "report.h"
#include "setup.h"

#define MAX_IDENTIFY_FAILURES	3
/* nvme-core's default KATO, to wait by if the timer has been off all along. */
#define DEFAULT_KATO_MS		5000

/* Before it becomes the newest association. */
void nka_setup_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_katt *katt = &assoc->setup.katt;
	struct nka_ctrl *ctrl = assoc->ctrl;

	nka_katt_accepted(katt, kato_ms);
	if (!kato_ms)
		katt->earlier_ms = ctrl->assoc ? nka_katt_longest_ms(&ctrl->assoc->setup.katt) :
						 DEFAULT_KATO_MS;
	if (!ctrl->kato_ms)
		ctrl->kato_ms = kato_ms;
	else if (ctrl->kato_ms != kato_ms)
		assoc->setup.kato_to_set = ctrl->kato_ms;
}

/* Whoever sent it: the module, an ioctl or io_uring. */
void nka_setup_kato_set(struct nka_assoc *assoc, u32 kato_ms, bool answered)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (!answered) {
		nka_katt_unanswered(&assoc->setup.katt, kato_ms);
		return;
	}

	ctrl->kato_ms = kato_ms;
	nka_katt_accepted(&assoc->setup.katt, kato_ms);
	assoc->setup.kato_changed = true;
	assoc->setup.kato_is_ours = nka_ctrl_in_charge(ctrl) || ctrl->slots[NKA_SLOT_SETUP].busy;
	nka_keepalive_restarted(assoc);
	if (!nka_ctrl_in_charge(ctrl)) {
		/* An old request of the module's must not undo this when it is enabled. */
		assoc->setup.kato_to_set = 0;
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

static void kato_written(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	u32 kato_ms = le32_to_cpu(slot->command.sqe.features.dword11);

	if (status > 0)
		nka_warn(assoc->ctrl, "kato_ms: the controller refused %u with %s (status 0x%03x)",
			 kato_ms, nka_status_words(status), status);
	/* Now, in case nvme-core takes over before the read-back. */
	if (!status)
		nka_link_store_kato(assoc->ctrl->link, kato_ms);
	if (assoc->setup.kato_to_set)
		return;
	if (status == NKA_STATUS_NO_MEMORY)
		assoc->setup.kato_to_set = kato_ms;
	else if (status == NVME_SC_KA_TIMEOUT_INVALID || status == NVME_SC_INVALID_FIELD)
		finish_write(assoc->ctrl, -EINVAL);
	else if (status)
		finish_write(assoc->ctrl, status > 0 ? -EIO : -ENOTCONN);
}

static void katt_read(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_katt *katt = &assoc->setup.katt;
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (status < 0 || assoc->setup.kato_changed)
		return;

	if (status) {
		nka_katt_unreadable(katt);
		if (katt->asked_ms)
			nka_warn(ctrl, "cannot read KATT back: %s (status 0x%03x); going by the %u ms asked for",
				 nka_status_words(status), status, katt->asked_ms);
	} else if (!nka_katt_reported(katt, dw0)) {
		nka_warn(ctrl, "the controller reports an impossible KATT of %u ms; going by the %u ms asked for",
			 dw0, katt->asked_ms);
	}
	nka_link_store_kato(ctrl->link, ctrl->kato_ms);
	trace_nvme_keepalive_katt(ctrl->instance, katt->asked_ms, nka_katt_ms(katt));
}

static void identified(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_identity identity = {};

	if (status < 0)
		return;
	if (!status)
		identity = nka_decode_identify(slot->command.buffer);
	if (status || identity.instance.cntlid != nka_link_cntlid(ctrl->link)) {
		if (++assoc->setup.identify_failures == MAX_IDENTIFY_FAILURES)
			nka_warn(ctrl, "Identify failed (%s); assuming the longest recovery",
				 status ? nka_status_words(status) : "another controller's ID");
		return;
	}

	assoc->setup.identity = identity;
	assoc->setup.identified = true;
	assoc->setup.katt.kas = identity.kas;
	ctrl->cqt_ms = identity.cqt_ms;
	trace_nvme_keepalive_identity(ctrl->instance, assoc->id, &identity);
}

static void queue_feature(struct nka_slot *slot, u8 opcode, u32 value, nka_done_fn *done,
			  ktime_t now)
{
	struct nvme_features *features = &nka_slot_queue(slot, opcode, done, now)->sqe.features;

	features->fid = cpu_to_le32(NVME_FEAT_KATO);
	features->dword11 = cpu_to_le32(value);
}

static void queue_identify(struct nka_slot *slot, ktime_t now)
{
	struct nka_command *command = nka_slot_queue(slot, nvme_admin_identify, identified, now);

	command->sqe.identify.cns = NVME_ID_CNS_CTRL;
	command->bytes = NKA_PAGE_BYTES;
}

/* nvme-core counts in seconds, and would send too seldom for a shorter KATT. */
bool nka_setup_owes_rounding(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	return nka_assoc_working(assoc) && assoc->setup.kato_is_ours &&
	       nka_katt_ms(&assoc->setup.katt) < nka_core_kato_ms(assoc->setup.katt.asked_ms);
}

static void kato_rounded(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	assoc->setup.kato_is_ours = status == NKA_STATUS_NO_MEMORY;
	if (status > 0)
		nka_warn(assoc->ctrl, "cannot round KATO up to seconds for nvme-core: %s (status 0x%03x)",
			 nka_status_words(status), status);
	if (status)
		return;
	/* kato_ms stays what was asked for, and is set again when the module takes over. */
	assoc->ctrl->kato_ms = assoc->setup.unrounded_kato_ms;
	assoc->setup.kato_to_set = assoc->setup.kato_to_set ?: assoc->setup.unrounded_kato_ms;
}

static void round_for_nvme_core(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_slot *slot = nka_slot_get(assoc, NKA_SLOT_SETUP, now);

	if (!slot)
		return;
	assoc->setup.unrounded_kato_ms = assoc->setup.katt.asked_ms;
	queue_feature(slot, nvme_admin_set_features, nka_core_kato_ms(assoc->setup.katt.asked_ms),
		      kato_rounded, now);
}

/* The moment for udev rules: the controller can now take kato_ms and mode. */
static void announce_ready(struct nka_ctrl *ctrl)
{
	if (ctrl->announced_ready || ctrl->presence != NKA_CTRL_PRESENT || !ctrl->assoc ||
	    ctrl->assoc->life.reached < NKA_LIFE_LIVE)
		return;
	ctrl->announced_ready = true;
	nka_uevent(ctrl, "NVME_KEEPALIVE=ready");
}

void nka_setup_poll(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc;
	struct nka_slot *slot;

	announce_ready(ctrl);
	if (!nka_assoc_usable(assoc)) {
		if (assoc && ctrl->kato_result == -EINPROGRESS)
			assoc->setup.kato_to_set = 0;
		finish_write(ctrl, -ENOTCONN);
		if (nka_setup_owes_rounding(ctrl))
			round_for_nvme_core(assoc, now);
		return;
	}
	slot = nka_slot_get(assoc, NKA_SLOT_SETUP, now);
	if (!slot)
		return;

	if (assoc->setup.kato_to_set) {
		queue_feature(slot, nvme_admin_set_features, assoc->setup.kato_to_set, kato_written,
			      now);
		assoc->setup.kato_to_set = 0;
	} else if (!assoc->setup.katt.read_back) {
		queue_feature(slot, nvme_admin_get_features, 0, katt_read, now);
		assoc->setup.kato_changed = false;
	} else {
		finish_write(ctrl, 0);
		if (!assoc->setup.identified &&
		    assoc->setup.identify_failures < MAX_IDENTIFY_FAILURES)
			queue_identify(slot, now);
	}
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
	ctrl->assoc->setup.kato_to_set = kato_ms;
	ctrl->kato_result = -EINPROGRESS;
	nka_ctrl_kick(ctrl);
	return 0;
}

/* Returns once the controller has accepted the value and KATT has been read back. */
int nka_setup_change_kato(struct nka_ctrl *ctrl, u32 kato_ms)
{
	int err = mutex_lock_killable(&ctrl->kato_writer);

	if (err)
		return err;
	err = start_write(ctrl, kato_ms) ?:
	      wait_event_killable(ctrl->changed,
				  nka_locked(ctrl->kato_result != -EINPROGRESS ||
					     ctrl->presence >= NKA_CTRL_LEFT)) ?:
	      nka_locked(ctrl->kato_result);
	mutex_unlock(&ctrl->kato_writer);
	return err == -EINPROGRESS ? -ENOTCONN : err;
}
