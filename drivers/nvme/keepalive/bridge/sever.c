// SPDX-License-Identifier: GPL-2.0
/* Brings an association down, and tells when nothing is left in flight on it. */
#include <linux/delay.h>

#include "link.h"

#define AWAIT_POLL_MS	20

struct sweep {
	struct nka_link *link;
	bool only_obstacles;
	bool abort;
	unsigned int found;
};

/* To a reset: register access, and what would never time out by itself. */
static bool is_obstacle(struct nka_link *link, struct request *rq)
{
	return rq->q == link->ctrl->fabrics_q || rq->timeout >= NKA_ENDLESS_TICKS;
}

/* The iterator holds a reference, so the request cannot be reused meanwhile. */
static bool sweep_request(struct request *rq, void *data)
{
	struct sweep *sweep = data;

	/* One without a deadline is being refused. */
	if (!READ_ONCE(rq->deadline) || (sweep->only_obstacles && !is_obstacle(sweep->link, rq)))
		return true;
	sweep->found++;
	/* Teardown is about to cancel whatever is on a quiesced queue. */
	if (!sweep->abort || blk_mq_rq_state(rq) != MQ_RQ_IN_FLIGHT || blk_queue_quiesced(rq->q))
		return true;
	sweep->link->aborted = true;
	nka_link_before_rearm(sweep->link, rq);
	blk_abort_request(rq);
	return true;
}

/* Whether a timeout handler may still be running. Waits for a sweep to finish. */
bool nka_link_aborted(struct nka_link *link)
{
	bool aborted;

	mutex_lock(&link->lock);
	aborted = link->aborted;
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

/* Transports do not ask nvme-core whether I/O may be sent in the first state of a delete. */
static void bar_io(struct nka_link *link)
{
	WRITE_ONCE(link->io_barred, true);
	if (READ_ONCE(link->ctrl->state) == NVME_CTRL_DELETING)
		nvme_change_ctrl_state(link->ctrl, NVME_CTRL_DELETING_NOIO);
}

static bool sever(struct nka_link *link, bool force)
{
	struct nvme_ctrl *ctrl = link->ctrl;
	bool deleting = nka_ctrl_deleting(ctrl);
	struct sweep sweep = {
		.link = link,
		.abort = force && nka_link_can_time_out(link),
	};

	switch (READ_ONCE(ctrl->state)) {
	case NVME_CTRL_LIVE:
		/* A timeout runs the transport's error recovery. A reset would try talking. */
		if (sweep.abort)
			sweep_admin(&sweep);
		if (!sweep.found)
			nvme_reset_ctrl(ctrl);
		return false;
	case NVME_CTRL_RESETTING:
		/* Teardown is under way, and will cancel the rest. */
		sweep.only_obstacles = true;
		sweep_admin(&sweep);
		bar_io(link);
		return force && nothing_in_flight(link);
	default:
		if (deleting)
			bar_io(link);
		/*
		 * FC leaves an aborted request in flight, and while it is connecting a
		 * second timeout makes its handler wait for itself. It is left to its own.
		 */
		if (!deleting && nka_link_is_fc(link))
			sweep.abort = false;
		/* In these states a timeout closes just the request's own connection. */
		sweep_all(&sweep);
		return deleting && !sweep.found;
	}
}

/**
 * nka_link_sever() - take the next step towards ending an association
 * @link: the controller
 * @association: the association; repeat the call until it has ended
 * @force: the controller is silent, so do not wait for any answer from it
 *
 * A delete waits for held requests before it closes the connections, and a reset
 * can too, by way of the ANA work. Having nothing in flight stands in for the end,
 * except on loop, whose target answers cancelled requests until the real end.
 *
 * Context: may sleep.
 * Return: true if teardown has begun, no more I/O is sent and nothing is in flight.
 */
bool nka_link_sever(struct nka_link *link, u32 association, bool force)
{
	bool drained = false;

	mutex_lock(&link->lock);
	if (link->association == association)
		drained = sever(link, force) && nka_link_can_time_out(link);
	mutex_unlock(&link->lock);
	return drained;
}

static bool find_own_request(struct request *rq, void *found)
{
	*(bool *)found |= nka_is_own_request(rq);
	return true;
}

void nka_link_await_own_commands(struct nka_link *link)
{
	bool found;

	do {
		found = false;
		blk_mq_tagset_busy_iter(link->ctrl->admin_tagset, find_own_request, &found);
		if (found)
			msleep(AWAIT_POLL_MS);
	} while (found);
}

/*
 * FC's teardown does not wait for a request that a timeout had aborted before.
 * Completed after the next Connect, it would get the wrong association's wait.
 */
void nka_link_await_stragglers(struct nka_link *link)
{
	if (!nka_link_is_fc(link))
		return;
	mutex_lock(&link->lock);
	while (link->association && !nothing_in_flight(link)) {
		mutex_unlock(&link->lock);
		msleep(AWAIT_POLL_MS);
		mutex_lock(&link->lock);
	}
	mutex_unlock(&link->lock);
}
