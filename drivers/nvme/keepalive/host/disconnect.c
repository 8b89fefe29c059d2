// SPDX-License-Identifier: GPL-2.0
/* Brings an association down, and tells when nothing is left in flight on it. */
#include <linux/delay.h>

#include "admin_submit.h"
#include "disconnect.h"
#include "shadow.h"
#include "sockets.h"

#define AWAIT_POLL_MS	20

struct sweep {
	struct nka_shadow *shadow;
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
	return !(nvme_req(rq)->flags & NVME_REQ_USERCMD) || rq->timeout >= NKA_ENDLESS_JIFFIES;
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
	sweep->shadow->disconnect.aborted = true;
	nka_traffic_before_rearm(sweep->shadow, rq);
	blk_abort_request(rq);
	return true;
}

/* For a new association, under the shadow's mutex. */
void nka_disconnect_reset(struct nka_shadow *shadow)
{
	WRITE_ONCE(shadow->disconnect.begun, false);
	WRITE_ONCE(shadow->disconnect.blocked, false);
	shadow->disconnect.aborted = false;
}

bool nka_disconnect_begun(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->disconnect.begun);
}

bool nka_submission_blocked(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->disconnect.blocked);
}

/* Whether a timeout handler may still be running. Waits for a sweep to finish. */
bool nka_disconnect_aborted(struct nka_shadow *shadow)
{
	bool aborted;

	mutex_lock(&shadow->lock);
	aborted = shadow->disconnect.aborted;
	mutex_unlock(&shadow->lock);
	return aborted;
}

static void sweep_admin(struct sweep *sweep)
{
	blk_mq_tagset_busy_iter(sweep->shadow->ctrl->admin_tagset, sweep_request, sweep);
}

static void sweep_io(struct sweep *sweep)
{
	struct blk_mq_tag_set *set = READ_ONCE(sweep->shadow->ctrl->tagset);

	if (!set || !sweep->shadow->io_tags_usable)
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

static bool nothing_in_flight(struct nka_shadow *shadow)
{
	struct sweep sweep = { .shadow = shadow };

	sweep_all(&sweep);
	return !sweep.found;
}

/* Whether any I/O request that is in flight @matches. */
bool nka_shadow_any_io(struct nka_shadow *shadow, bool (*matches)(struct request *rq))
{
	struct sweep sweep = { .shadow = shadow, .only = matches };

	mutex_lock(&shadow->lock);
	if (shadow->association)
		sweep_io(&sweep);
	mutex_unlock(&shadow->lock);
	return sweep.found;
}

/* Returns whether every submitter has seen the bar, as they dispatch under RCU. */
static bool block_submission(struct nka_shadow *shadow)
{
	if (!shadow->disconnect.blocked) {
		WRITE_ONCE(shadow->disconnect.blocked, true);
		/* In the first state of a delete, transports do not ask what may be sent. */
		if (READ_ONCE(shadow->ctrl->state) == NVME_CTRL_DELETING)
			nvme_change_ctrl_state(shadow->ctrl, NVME_CTRL_DELETING_NOIO);
		shadow->disconnect.blocked_gp_cookie = start_poll_synchronize_rcu();
	}
	return poll_state_synchronize_rcu(shadow->disconnect.blocked_gp_cookie);
}

/* For when there was nothing to time out. It would close only after several grace periods. */
static void silence_the_reset(struct nka_shadow *shadow)
{
	block_submission(shadow);
	nka_sockets_close(shadow->sockets);
}

static bool disconnect(struct nka_shadow *shadow, bool force)
{
	struct sweep sweep = { .shadow = shadow, .abort = force && !shadow->transport->shares_requests };
	struct nvme_ctrl *ctrl = shadow->ctrl;
	enum nvme_ctrl_state state = READ_ONCE(ctrl->state);
	bool blocked;

	WRITE_ONCE(shadow->disconnect.begun, true);
	if (state == NVME_CTRL_LIVE) {
		/*
		 * A timeout runs the transport's error recovery, and a reset would try talking.
		 * But FC's reset does not talk, and waits for the aborts that it begins itself.
		 */
		if (sweep.abort && !shadow->transport->aborts_linger)
			sweep_admin(&sweep);
		if (!sweep.found && !nvme_reset_ctrl(ctrl) && sweep.abort)
			silence_the_reset(shadow);
		return false;
	}
	if (!sweep.abort)
		return false;

	/* From here on, a timeout closes just the request's own connection. */
	switch (state) {
	case NVME_CTRL_NEW:
	case NVME_CTRL_CONNECTING:
		if (!shadow->transport->aborts_linger)
			sweep_all(&sweep);
		return false;
	case NVME_CTRL_RESETTING:
		/* Only firmware activation goes back to live. */
		blocked = !work_busy(&ctrl->fw_act_work) && block_submission(shadow);
		/* Teardown cancels the rest. After a failed subsystem reset they time out. */
		sweep.only = is_obstacle;
		sweep_admin(&sweep);
		return blocked && nothing_in_flight(shadow);
	default:
		blocked = block_submission(shadow);
		sweep_all(&sweep);
		return blocked && !sweep.found;
	}
}

/**
 * nka_disconnect() - take the next step towards ending an association
 * @shadow: the controller
 * @association: the association; repeat the call until it has ended
 * @force: do not wait for any answer from the controller
 *
 * A delete can wait for what is held before it reaches the transport's teardown,
 * and so can a reset, by way of the ANA work. Force ends the association without them.
 *
 * Context: may sleep.
 * Return: true if nothing is in flight, and nothing more can be submitted.
 */
bool nka_disconnect(struct nka_shadow *shadow, u32 association, bool force)
{
	bool ended = false;

	mutex_lock(&shadow->lock);
	if (shadow->association == association)
		ended = disconnect(shadow, force);
	mutex_unlock(&shadow->lock);
	return ended;
}

static bool find_own_request(struct request *rq, void *found)
{
	*(bool *)found |= nka_is_own_request(rq);
	return true;
}

void nka_await_own_commands(struct nka_shadow *shadow)
{
	bool found;

	do {
		found = false;
		blk_mq_tagset_busy_iter(shadow->ctrl->admin_tagset, find_own_request, &found);
		if (found)
			msleep(AWAIT_POLL_MS);
	} while (found);
}

/* Completed after the next Connect, an aborted request would get the wrong association's wait. */
void nka_await_aborts(struct nka_shadow *shadow)
{
	if (!shadow->transport->aborts_linger)
		return;
	mutex_lock(&shadow->lock);
	while (shadow->association && !nothing_in_flight(shadow)) {
		mutex_unlock(&shadow->lock);
		msleep(AWAIT_POLL_MS);
		mutex_lock(&shadow->lock);
	}
	mutex_unlock(&shadow->lock);
}
