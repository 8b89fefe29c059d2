// SPDX-License-Identifier: GPL-2.0
/* What the driver may know of a controller, and of this kernel's timers. */
#include "ctrl_info.h"
#include "shadow.h"

/* Why the association is going, as far as nvme-core's state shows. */
enum nka_loss nka_shadow_loss(struct nka_shadow *shadow)
{
	if (nka_ctrl_deleting(shadow->ctrl))
		return NKA_LOSS_DELETE;
	return work_busy(&shadow->ctrl->reset_work) ? NKA_LOSS_RESET : NKA_LOSS_TRANSPORT;
}

/* Whether a reset, an error recovery or a delete has begun. It may be yet to cancel anything. */
bool nka_shadow_teardown_begun(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;

	/* Firmware activation uses the same state, and goes back to live. */
	return nka_ctrl_deleting(ctrl) ||
	       (READ_ONCE(ctrl->state) == NVME_CTRL_RESETTING && !work_busy(&ctrl->fw_act_work));
}

/* As the controller reports it, so only once it has been live. */
const char *nka_shadow_subsystem_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->subsys->subnqn;
}

const char *nka_shadow_host_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->opts->host->nqn;
}

/* As in the Connect. For a discovery controller, this can differ from what it reports. */
const char *nka_shadow_connect_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->opts->subsysnqn;
}

const uuid_t *nka_shadow_host_id(struct nka_shadow *shadow)
{
	return &shadow->ctrl->opts->host->id;
}

u8 nka_shadow_digests(struct nka_shadow *shadow)
{
	return (shadow->ctrl->opts->hdr_digest ? NKA_HEADER_DIGEST : 0) |
	       (shadow->ctrl->opts->data_digest ? NKA_DATA_DIGEST : 0);
}

const char *nka_shadow_transport(struct nka_shadow *shadow)
{
	return shadow->transport->name ?: "unknown";
}

/* Whether nvme-core has gone live behind the hook's back. While an association is open. */
bool nka_shadow_live_unseen(struct nka_shadow *shadow)
{
	bool live = READ_ONCE(shadow->ctrl->state) == NVME_CTRL_LIVE;

	/* Pairs with before_live(). */
	smp_rmb();
	return live && !READ_ONCE(shadow->live_seen);
}

/* Whether it has I/O queues, and is not being deleted. */
bool nka_shadow_carries_data(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->queue_count) > 1 && !nka_ctrl_deleting(shadow->ctrl);
}

bool nka_shadow_is_discovery(struct nka_shadow *shadow)
{
	const struct nvmf_ctrl_options *opts = READ_ONCE(shadow->ctrl->opts);

	return opts && opts->discovery_nqn;
}

/* The KATO that nvme-core's own sender goes by, and that its next Connect asks for. */
u32 nka_shadow_kato_ms(struct nka_shadow *shadow)
{
	return min_t(u64, (u64)READ_ONCE(shadow->ctrl->kato) * MSEC_PER_SEC, U32_MAX);
}

bool nka_shadow_can_time_out(struct nka_shadow *shadow)
{
	return !shadow->transport->shares_requests;
}

u16 nka_shadow_cntlid(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->cntlid);
}

/* This and the next are as of nvme-core's own last Identify. */
u16 nka_shadow_kas(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->kas);
}

bool nka_shadow_tbkas(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->ctratt) & NVME_CTRL_ATTR_TBKAS;
}

void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *))
{
#ifdef NKA_HAVE_HRTIMER_SETUP
	hrtimer_setup(timer, expired, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
#else
	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
	timer->function = expired;
#endif
}
