// SPDX-License-Identifier: GPL-2.0
/*
 * Accessors for a controller's state and options, for the files that do not include nvme-core's
 * private header. A string or UUID that is returned stays valid for as long as the shadow does. The
 * file also has nka_hrtimer_setup(), so that those files need no test of the kernel's version.
 */
#include "ctrl_info.h"
#include "shadow.h"

/**
 * nka_shadow_loss() - infer from nvme-core's state why an association is ending
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: NKA_LOSS_DELETE or NKA_LOSS_RESET if a delete or a reset is under way, and otherwise
 *	NKA_LOSS_TRANSPORT.
 */
enum nka_loss nka_shadow_loss(struct nka_shadow *shadow)
{
	if (nka_ctrl_deleting(shadow->ctrl))
		return NKA_LOSS_DELETE;
	return work_busy(&shadow->ctrl->reset_work) ? NKA_LOSS_RESET : NKA_LOSS_TRANSPORT;
}

/**
 * nka_shadow_teardown_begun() - test whether a reset, error recovery or delete has begun
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true if the controller is being deleted, or is in NVME_CTRL_RESETTING for a teardown.
 *	That is so even before any request has been cancelled. False again once the controller is
 *	reconnecting.
 */
bool nka_shadow_teardown_begun(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;

	/* Firmware activation also uses NVME_CTRL_RESETTING, but it tears nothing down. */
	return nka_ctrl_deleting(ctrl) ||
	       (READ_ONCE(ctrl->state) == NVME_CTRL_RESETTING && !work_busy(&ctrl->fw_act_work));
}

/**
 * nka_shadow_subsystem_nqn() - get the subsystem NQN that the controller reports
 * @shadow: a controller that has been live; before that, ctrl->subsys may be NULL
 *
 * Context: Any context.
 * Return: the NQN from Identify Controller.
 */
const char *nka_shadow_subsystem_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->subsys->subnqn;
}

/**
 * nka_shadow_host_nqn() - get the host NQN
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: the host NQN that the controller's Connect commands carry.
 */
const char *nka_shadow_host_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->opts->host->nqn;
}

/**
 * nka_shadow_connect_nqn() - get the subsystem NQN that the host connects to
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: the subsystem NQN that the Connect commands carry. A discovery controller can report a
 *	different NQN in Identify Controller.
 */
const char *nka_shadow_connect_nqn(struct nka_shadow *shadow)
{
	return shadow->ctrl->opts->subsysnqn;
}

/**
 * nka_shadow_host_id() - get the Host Identifier
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: the Host Identifier that the controller's Connect commands carry.
 */
const uuid_t *nka_shadow_host_id(struct nka_shadow *shadow)
{
	return &shadow->ctrl->opts->host->id;
}

/**
 * nka_shadow_digests() - get the NVMe/TCP digests that the connect options ask for
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: a mask of NKA_HEADER_DIGEST and NKA_DATA_DIGEST.
 */
u8 nka_shadow_digests(struct nka_shadow *shadow)
{
	return (shadow->ctrl->opts->hdr_digest ? NKA_HEADER_DIGEST : 0) |
	       (shadow->ctrl->opts->data_digest ? NKA_DATA_DIGEST : 0);
}

/**
 * nka_shadow_transport() - get the name of the controller's transport
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: a string constant, which is "unknown" for a transport that transport.c does not list.
 */
const char *nka_shadow_transport(struct nka_shadow *shadow)
{
	return shadow->transport->name ?: "unknown";
}

/**
 * nka_shadow_live_unseen() - test whether the hook on nvme_change_ctrl_state() was bypassed
 * @shadow: a controller with an open association
 *
 * Context: Any context.
 * Return: true if the controller is in NVME_CTRL_LIVE and the hook did not see it get there.
 */
bool nka_shadow_live_unseen(struct nka_shadow *shadow)
{
	bool live = READ_ONCE(shadow->ctrl->state) == NVME_CTRL_LIVE;

	/* Read the state before live_seen. Pairs with smp_wmb() in prepare_to_go_live(). */
	smp_rmb();
	return live && !READ_ONCE(shadow->live_seen);
}

/**
 * nka_shadow_carries_data() - test whether a controller is in use for I/O
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true if the controller has I/O queues and is not being deleted.
 */
bool nka_shadow_carries_data(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->queue_count) > 1 && !nka_ctrl_deleting(shadow->ctrl);
}

/**
 * nka_shadow_is_discovery() - test for a discovery controller
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true if the connect options ask for a discovery controller.
 */
bool nka_shadow_is_discovery(struct nka_shadow *shadow)
{
	const struct nvmf_ctrl_options *opts = READ_ONCE(shadow->ctrl->opts);

	return opts && opts->discovery_nqn;
}

/**
 * nka_shadow_kato_ms() - get nvme-core's Keep Alive Timeout (KATO)
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: ctrl->kato in milliseconds. nvme-core times its own Keep Alives by this value, and asks
 *	for this value in the next Connect.
 */
u32 nka_shadow_kato_ms(struct nka_shadow *shadow)
{
	return min_t(u64, (u64)READ_ONCE(shadow->ctrl->kato) * MSEC_PER_SEC, U32_MAX);
}

/**
 * nka_shadow_can_time_out() - test whether the module may give up on an unanswered command
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: false on the loop transport, whose target works on the host's own requests and may still
 *	be using the unanswered request. True on every other transport.
 */
bool nka_shadow_can_time_out(struct nka_shadow *shadow)
{
	return !shadow->transport->shares_requests;
}

/**
 * nka_shadow_cntlid() - get the controller ID (CNTLID)
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: the CNTLID that the latest admin queue Connect returned.
 */
u16 nka_shadow_cntlid(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->cntlid);
}

/**
 * nka_shadow_kas() - get the granularity of the Keep Alive Timer (KAS)
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: KAS, in units of 100 ms, from nvme-core's own last Identify Controller.
 */
u16 nka_shadow_kas(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->kas);
}

/**
 * nka_shadow_tbkas() - test for Traffic Based Keep Alive Support (TBKAS)
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: the TBKAS bit from nvme-core's own last Identify Controller.
 */
bool nka_shadow_tbkas(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->ctrl->ctratt) & NVME_CTRL_ATTR_TBKAS;
}

/**
 * nka_hrtimer_setup() - initialise an hrtimer that takes absolute CLOCK_MONOTONIC times
 * @timer: the timer
 * @expired: its callback, which runs in hard interrupt context even on PREEMPT_RT
 *
 * Context: Any context.
 */
void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *))
{
#ifdef NKA_HAVE_HRTIMER_SETUP
	hrtimer_setup(timer, expired, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
#else
	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
	timer->function = expired;
#endif
}
