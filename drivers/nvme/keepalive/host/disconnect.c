// SPDX-License-Identifier: GPL-2.0
/* Brings an association down, and tells when nothing is left in flight on it. */
#include <linux/delay.h>

#include "admin_submit.h"
#include "disconnect.h"
#include "shadow.h"
#include "sockets.h"

#define AWAIT_POLL_MS	20

struct sweep {
	struct nka_link *link;
	bool (*only)(struct request *rq);	/* if set, which requests count */
	bool abort;
	unsigned int found;
};

/*
 * Before a reset cancels anything, it accesses registers, and waits for nvme-core's work items
 * and so for their commands. A user's command is no obstacle unless it would never time out.
 */
static bool is_obstacle(struct request *rq)
{
	return !(nvme_req(rq)->flags & NVME_REQ_USERCMD) || rq->timeout >= NKA_ENDLESS_TICKS;
}

/* The iterator holds a reference, so the request cannot be reused meanwhile. */
static bool sweep_request(struct request *rq, void *data)
{
	struct sweep *sweep = data;

	/* One without a deadline is being refused. */
	if (!READ_ONCE(rq->deadline) || (sweep->only && !sweep->only(rq)))
		return true;
	sweep->found++;
	/* Teardown is about to cancel whatever is on a quiesced queue. */
	if (!sweep->abort || blk_mq_rq_state(rq) != MQ_RQ_IN_FLIGHT || blk_queue_quiesced(rq->q))
		return true;
	sweep->link->sever.aborted = true;
	nka_traffic_before_rearm(sweep->link, rq);
	blk_abort_request(rq);
	return true;
}

/* For a new association, under the link's mutex. */
void nka_sever_reset(struct nka_link *link)
{
	WRITE_ONCE(link->sever.begun, false);
	WRITE_ONCE(link->sever.barred, false);
	link->sever.aborted = false;
}

bool nka_sever_begun(struct nka_link *link)
{
	return READ_ONCE(link->sever.begun);
}

bool nka_sever_barred(struct nka_link *link)
{
	return READ_ONCE(link->sever.barred);
}

/* Whether a timeout handler may still be running. Waits for a sweep to finish. */
bool nka_sever_aborted(struct nka_link *link)
{
	bool aborted;

	mutex_lock(&link->lock);
	aborted = link->sever.aborted;
	mutex_unlock(&link->lock);
	return aborted;
}

static void sweep_admin(struct sweep *sweep)
{
	blk_mq_tagset_busy_iter(sweep->link->ctrl->admin_tagset, sweep_request, sweep);
}

static void sweep_io(struct sweep *sweep)
{
	struct blk_mq_tag_set *set = READ_ONCE(sweep->link->ctrl->tagset);

	if (!set || !sweep->link->io_tags_usable)
		return;
	/* Held while the number of queues changes, which may be waiting for us. */
	if (!mutex_trylock(&set->tag_list_lock)) {
		sweep->found++;
		return;
	}
	blk_mq_tagset_busy_iter(set, sweep_request, sweep);
	mutex_unlock(&set->tag_list_lock);
}

static void sweep_all(struct sweep *sweep)
{
	sweep_admin(sweep);
	sweep_io(sweep);
}

static bool nothing_in_flight(struct nka_link *link)
{
	struct sweep sweep = { .link = link };

	sweep_all(&sweep);
	return !sweep.found;
}

/* Whether any I/O request that is in flight @matches. */
bool nka_link_any_io(struct nka_link *link, bool (*matches)(struct request *rq))
{
	struct sweep sweep = { .link = link, .only = matches };

	mutex_lock(&link->lock);
	if (link->association)
		sweep_io(&sweep);
	mutex_unlock(&link->lock);
	return sweep.found;
}

/* Returns whether every submitter has seen the bar, as they dispatch under RCU. */
static bool bar(struct nka_link *link)
{
	if (!link->sever.barred) {
		WRITE_ONCE(link->sever.barred, true);
		/* In the first state of a delete, transports do not ask what may be sent. */
		if (READ_ONCE(link->ctrl->state) == NVME_CTRL_DELETING)
			nvme_change_ctrl_state(link->ctrl, NVME_CTRL_DELETING_NOIO);
		link->sever.bar_seen = start_poll_synchronize_rcu();
	}
	return poll_state_synchronize_rcu(link->sever.bar_seen);
}

/* For when there was nothing to time out. It would close only after several grace periods. */
static void silence_the_reset(struct nka_link *link)
{
	bar(link);
	nka_sockets_close(link->sockets);
}

static bool sever(struct nka_link *link, bool force)
{
	struct sweep sweep = { .link = link, .abort = force && !link->transport->shares_requests };
	struct nvme_ctrl *ctrl = link->ctrl;
	enum nvme_ctrl_state state = READ_ONCE(ctrl->state);
	bool barred;

	WRITE_ONCE(link->sever.begun, true);
	if (state == NVME_CTRL_LIVE) {
		/*
		 * A timeout runs the transport's error recovery, and a reset would try talking.
		 * But FC's reset does not talk, and waits for the aborts that it begins itself.
		 */
		if (sweep.abort && !link->transport->aborts_linger)
			sweep_admin(&sweep);
		if (!sweep.found && !nvme_reset_ctrl(ctrl) && sweep.abort)
			silence_the_reset(link);
		return false;
	}
	if (!sweep.abort)
		return false;

	/* From here on, a timeout closes just the request's own connection. */
	switch (state) {
	case NVME_CTRL_NEW:
	case NVME_CTRL_CONNECTING:
		if (!link->transport->aborts_linger)
			sweep_all(&sweep);
		return false;
	case NVME_CTRL_RESETTING:
		/* Only firmware activation goes back to live. */
		barred = !work_busy(&ctrl->fw_act_work) && bar(link);
		/* Teardown cancels the rest. After a failed subsystem reset they time out. */
		sweep.only = is_obstacle;
		sweep_admin(&sweep);
		return barred && nothing_in_flight(link);
	default:
		barred = bar(link);
		sweep_all(&sweep);
		return barred && !sweep.found;
	}
}

/**
 * nka_link_sever() - take the next step towards ending an association
 * @link: the controller
 * @association: the association; repeat the call until it has ended
 * @force: do not wait for any answer from the controller
 *
 * A delete can wait for what is held before it reaches the transport's teardown,
 * and so can a reset, by way of the ANA work. Force ends the association without them.
 *
 * Context: may sleep.
 * Return: true if nothing is in flight, and nothing more can be submitted.
 */
bool nka_link_sever(struct nka_link *link, u32 association, bool force)
{
	bool ended = false;

	mutex_lock(&link->lock);
	if (link->association == association)
		ended = sever(link, force);
	mutex_unlock(&link->lock);
	return ended;
}

static bool find_own_request(struct request *rq, void *found)
{
	*(bool *)found |= nka_is_own_request(rq);
	return true;
}

void nka_await_own_commands(struct nka_link *link)
{
	bool found;

	do {
		found = false;
		blk_mq_tagset_busy_iter(link->ctrl->admin_tagset, find_own_request, &found);
		if (found)
			msleep(AWAIT_POLL_MS);
	} while (found);
}

/* Completed after the next Connect, an aborted request would get the wrong association's wait. */
void nka_await_stragglers(struct nka_link *link)
{
	if (!link->transport->aborts_linger)
		return;
	mutex_lock(&link->lock);
	while (link->association && !nothing_in_flight(link)) {
		mutex_unlock(&link->lock);
		msleep(AWAIT_POLL_MS);
		mutex_lock(&link->lock);
	}
	mutex_unlock(&link->lock);
}
