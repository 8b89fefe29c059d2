// SPDX-License-Identifier: GPL-2.0
/* What the driver may know of a controller, and of this kernel's timers. */
#include "ctrl_info.h"
#include "shadow.h"

/* Why the association is going, as far as nvme-core's state shows. */
enum nka_loss nka_link_loss(struct nka_link *link)
{
	if (nka_ctrl_deleting(link->ctrl))
		return NKA_LOSS_DELETE;
	return work_busy(&link->ctrl->reset_work) ? NKA_LOSS_RESET : NKA_LOSS_TRANSPORT;
}

/* Whether a reset, an error recovery or a delete has begun. It may be yet to cancel anything. */
bool nka_link_teardown_begun(struct nka_link *link)
{
	struct nvme_ctrl *ctrl = link->ctrl;

	/* Firmware activation uses the same state, and goes back to live. */
	return nka_ctrl_deleting(ctrl) ||
	       (READ_ONCE(ctrl->state) == NVME_CTRL_RESETTING && !work_busy(&ctrl->fw_act_work));
}

/* As the controller reports it, so only once it has been live. */
const char *nka_link_subsystem_nqn(struct nka_link *link)
{
	return link->ctrl->subsys->subnqn;
}

const char *nka_link_host_nqn(struct nka_link *link)
{
	return link->ctrl->opts->host->nqn;
}

/* As in the Connect. For a discovery controller, this can differ from what it reports. */
const char *nka_link_connect_nqn(struct nka_link *link)
{
	return link->ctrl->opts->subsysnqn;
}

const uuid_t *nka_link_host_id(struct nka_link *link)
{
	return &link->ctrl->opts->host->id;
}

u8 nka_link_digests(struct nka_link *link)
{
	return (link->ctrl->opts->hdr_digest ? NKA_HEADER_DIGEST : 0) |
	       (link->ctrl->opts->data_digest ? NKA_DATA_DIGEST : 0);
}

const char *nka_link_transport(struct nka_link *link)
{
	return link->transport->name ?: "unknown";
}

/* Whether nvme-core has gone live behind the hook's back. While an association is open. */
bool nka_link_live_unseen(struct nka_link *link)
{
	bool live = READ_ONCE(link->ctrl->state) == NVME_CTRL_LIVE;

	/* Pairs with before_live(). */
	smp_rmb();
	return live && !READ_ONCE(link->live_seen);
}

/* Whether it has I/O queues, and is not being deleted. */
bool nka_link_carries_data(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->queue_count) > 1 && !nka_ctrl_deleting(link->ctrl);
}

bool nka_link_is_discovery(struct nka_link *link)
{
	const struct nvmf_ctrl_options *opts = READ_ONCE(link->ctrl->opts);

	return opts && opts->discovery_nqn;
}

/* The KATO that nvme-core's own sender goes by, and that its next Connect asks for. */
u32 nka_link_kato_ms(struct nka_link *link)
{
	return min_t(u64, (u64)READ_ONCE(link->ctrl->kato) * MSEC_PER_SEC, U32_MAX);
}

bool nka_link_can_time_out(struct nka_link *link)
{
	return !link->transport->shares_requests;
}

u16 nka_link_cntlid(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->cntlid);
}

/* This and the next are as of nvme-core's own last Identify. */
u16 nka_link_kas(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->kas);
}

bool nka_link_tbkas(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->ctratt) & NVME_CTRL_ATTR_TBKAS;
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
