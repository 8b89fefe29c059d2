// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Ending an association
 *
 * This file brings an association down, and tells when nothing is left in flight on it. A recovery
 * wait cannot run out until nothing is in flight, because until then the host could still send a
 * command to the old controller.
 *
 * nvme-core has no call that does this promptly. A reset first tries to talk to the controller,
 * which may be silent. A reset or delete can also wait for I/O that the module is holding, while
 * that I/O waits for the association to end. So the module uses three means of its own:
 *
 * - A sweep visits every started request of a tag set. It counts the requests that were sent, and
 *   can abort them. Held requests are idle, so a sweep does not see them.
 * - To abort a request is to call blk_abort_request(), which runs the transport's timeout handler
 *   at once. On a live controller, the handler starts error recovery, which tears the association
 *   down without talking to the controller.
 * - Blocking submission makes the hook on __nvme_check_ready() refuse every request.
 *
 * The controller's work item calls nka_disconnect() again and again. In the usual forced sequence,
 * the first call aborts the outstanding Keep Alive, and the transport enters NVME_CTRL_RESETTING.
 * Later calls block submission, and abort any admin command that the teardown could be waiting for.
 * The association is over when the transport has finished its teardown, or earlier if submission is
 * blocked and a sweep finds nothing. sockets.c then closes the connections.
 *
 * An abort must not let a submitter reach a freed request. If the controller is not live,
 * nvme-tcp's timeout handler completes the request even while the request is on the send list. A
 * submitter that is still inside ->queue_rq() would then queue the send work, which would use the
 * freed request. blk-mq's timeout work waits for the current submitters before it calls any
 * handler, and three rules keep later submitters out:
 *
 * - From the first abort on, the hook on __nvme_check_ready() refuses every request.
 * - nvme-core does not reach that hook while the controller is live. So only one request of a live
 *   controller is aborted, and its handler ends the live state without completing anything. (If
 *   something else ends the live state first, the risk is that of any timeout on the stock driver.)
 * - Nothing is aborted while the timeout work is busy, because that run of the work may have waited
 *   for the submitters before the hook began to refuse.
 *
 * shadow->lock is held across each step, so no association can begin or end in the middle of one.
 * The lock also guards the writes to &struct nka_disconnect.
 */
#include <linux/delay.h>

#include "admin_submit.h"
#include "disconnect.h"
#include "shadow.h"
#include "sockets.h"

#define AWAIT_POLL_MS	20

/**
 * struct sweep - one pass over a controller's started requests
 * @shadow: the controller
 * @filter: if set, only the requests for which it returns true are counted and aborted
 * @max_aborts: how many requests of each tag set may be aborted; 0 if the sweep only counts
 * @aborts_left: how many more requests of the current tag set may be aborted
 * @found: the number of requests that were counted
 */
struct sweep {
	struct nka_shadow *shadow;
	bool (*filter)(struct request *rq);
	unsigned int max_aborts;
	unsigned int aborts_left;
	unsigned int found;
};

/*
 * Returns whether a reset may be waiting for the admin request @rq. Before a reset cancels the
 * admin queue's requests, it accesses the controller's registers and flushes nvme-core's work
 * items, so it waits for commands that the kernel has sent. A command from user space counts only
 * if it would never time out.
 */
static bool can_stall_reset(struct request *rq)
{
	return !(nvme_req(rq)->flags & NVME_REQ_USERCMD) || rq->timeout >= NKA_ENDLESS_JIFFIES;
}

/* blk_mq_tagset_busy_iter() holds a reference to @rq, so its tag cannot be reused meanwhile. */
static bool sweep_request(struct request *rq, void *data)
{
	struct sweep *sweep = data;

	/* A request without a deadline was never sent: the transport is refusing it. */
	if (!READ_ONCE(rq->deadline) || (sweep->filter && !sweep->filter(rq)))
		return true;
	sweep->found++;
	/* Abort nothing on a quiesced queue, because teardown is about to cancel its requests. */
	if (!sweep->aborts_left || blk_mq_rq_state(rq) != MQ_RQ_IN_FLIGHT ||
	    blk_queue_quiesced(rq->q))
		return true;
	sweep->aborts_left--;
	WRITE_ONCE(sweep->shadow->disconnect.aborted, true);
	nka_traffic_before_rearm(sweep->shadow, rq);
	blk_abort_request(rq);
	return true;
}

/**
 * nka_disconnect_init() - clear the disconnect state for a new association
 * @shadow: the controller
 *
 * Context: The caller holds @shadow->lock.
 */
void nka_disconnect_init(struct nka_shadow *shadow)
{
	lockdep_assert_held(&shadow->lock);
	WRITE_ONCE(shadow->disconnect.begun, false);
	WRITE_ONCE(shadow->disconnect.blocked, false);
	WRITE_ONCE(shadow->disconnect.aborted, false);
}

/**
 * nka_disconnect_begun() - test whether the module has begun to end the association
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true if nka_disconnect() has been called for the newest association.
 */
bool nka_disconnect_begun(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->disconnect.begun);
}

/**
 * nka_submission_blocked() - test whether every request has to be refused
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true if nka_disconnect() has blocked submission on the newest association, or has aborted
 *	any of its requests.
 */
bool nka_submission_blocked(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->disconnect.blocked) || READ_ONCE(shadow->disconnect.aborted);
}

/**
 * nka_disconnect_aborted() - test whether the module has aborted any request
 * @shadow: the controller
 *
 * Context: May sleep. Takes @shadow->lock, and so waits for any sweep that is under way. A sweep is
 * a pass over the started requests; see &struct sweep.
 * Return: true if blk_abort_request() has been called on the newest association, in which case the
 *	transport's timeout handler may still be running.
 */
bool nka_disconnect_aborted(struct nka_shadow *shadow)
{
	bool aborted;

	mutex_lock(&shadow->lock);
	aborted = shadow->disconnect.aborted;
	mutex_unlock(&shadow->lock);
	return aborted;
}

static bool timeout_work_is_busy(struct blk_mq_tag_set *set)
{
	struct request_queue *q;

	list_for_each_entry(q, &set->tag_list, tag_set_list)
		if (work_busy(&q->timeout_work))
			return true;
	return false;
}

/*
 * Runs @sweep over @set, whose list of queues must not change meanwhile. While the timeout work of
 * any of those queues is busy, the sweep only counts, and a later call of nka_disconnect() aborts.
 */
static void sweep_tag_set(struct sweep *sweep, struct blk_mq_tag_set *set)
{
	sweep->aborts_left = 0;
	if (sweep->max_aborts && !timeout_work_is_busy(set))
		sweep->aborts_left = sweep->max_aborts;
	blk_mq_tagset_busy_iter(set, sweep_request, sweep);
}

/* This needs no lock, because no admin queue is added or removed while an association is open. */
static void sweep_admin_requests(struct sweep *sweep)
{
	sweep_tag_set(sweep, sweep->shadow->ctrl->admin_tagset);
}

static void sweep_io_requests(struct sweep *sweep)
{
	struct blk_mq_tag_set *set = READ_ONCE(sweep->shadow->ctrl->tagset);

	if (!set || !sweep->shadow->io_tags_usable)
		return;
	/*
	 * blk_mq_update_nr_hw_queues() holds tag_list_lock while it waits for the queues to drain,
	 * which may depend on this disconnect. So do not wait for the lock. Without the lock the
	 * tags cannot be walked safely, so assume that a request is in flight.
	 */
	if (!mutex_trylock(&set->tag_list_lock)) {
		sweep->found++;
		return;
	}
	sweep_tag_set(sweep, set);
	mutex_unlock(&set->tag_list_lock);
}

static void sweep_all_requests(struct sweep *sweep)
{
	sweep_admin_requests(sweep);
	sweep_io_requests(sweep);
}

static bool nothing_in_flight(struct nka_shadow *shadow)
{
	struct sweep sweep = { .shadow = shadow };

	sweep_all_requests(&sweep);
	return !sweep.found;
}

/**
 * nka_shadow_any_io() - look for a matching I/O request in flight on one controller
 * @shadow: the controller
 * @matches: tests one request; must not sleep
 *
 * Context: May sleep. Takes @shadow->lock.
 * Return: true if a request matches, or if the tag set is locked and cannot be searched now.
 */
bool nka_shadow_any_io(struct nka_shadow *shadow, bool (*matches)(struct request *rq))
{
	struct sweep sweep = { .shadow = shadow, .filter = matches };

	mutex_lock(&shadow->lock);
	if (shadow->association)
		sweep_io_requests(&sweep);
	mutex_unlock(&shadow->lock);
	return sweep.found;
}

/*
 * Makes the hook on __nvme_check_ready() refuse every request. Returns true once an RCU grace
 * period has passed since the first call, so that no ->queue_rq() that runs under RCU can have
 * missed the flag. This does not wait for nvme-tcp's ->queue_rq(), which runs under SRCU
 * (BLK_MQ_F_BLOCKING). On TCP, it is the reset of the sockets that stops a late command.
 */
static bool block_submission(struct nka_shadow *shadow)
{
	bool was_open = !shadow->disconnect.blocked;

	WRITE_ONCE(shadow->disconnect.blocked, true);
	/*
	 * In NVME_CTRL_DELETING, nvme_check_ready() returns before it reaches the hook on
	 * __nvme_check_ready(). In NVME_CTRL_DELETING_NOIO, nvme_check_ready() does reach the hook.
	 * A delete can also begin after submission has been blocked.
	 */
	if (READ_ONCE(shadow->ctrl->state) == NVME_CTRL_DELETING) {
		nvme_change_ctrl_state(shadow->ctrl, NVME_CTRL_DELETING_NOIO);
		was_open = true;
	}
	if (was_open)
		shadow->disconnect.blocked_gp_cookie = start_poll_synchronize_rcu();
	return poll_state_synchronize_rcu(shadow->disconnect.blocked_gp_cookie);
}

/*
 * Keeps a reset that the module has just started from talking to the controller. A forced
 * disconnect falls back on a reset when it has no admin command to abort. Left to itself, the reset
 * would close the connections only after several RCU grace periods.
 */
static void cut_off_reset(struct nka_shadow *shadow)
{
	block_submission(shadow);
	nka_sockets_close(shadow->sockets);
}

/*
 * Whether a forced disconnect of a live controller should abort an admin command. The timeout
 * handler then starts error recovery, whereas a reset would first try to talk to the controller.
 * There are two exceptions:
 *
 * - Fibre Channel (aborts_linger) is always reset. Its reset does not talk to the controller, and
 *   waits for the aborts that it starts itself, whereas its teardown would not wait for an abort
 *   that a timeout has started.
 * - An earlier abort has left the controller live, because the command was answered before the
 *   handler ran. Further aborts could keep missing in the same way.
 */
static bool abort_can_end_live_state(struct nka_shadow *shadow)
{
	if (shadow->transport->aborts_linger)
		return false;
	return !shadow->disconnect.aborted || timeout_work_is_busy(shadow->ctrl->admin_tagset);
}

/* Does the work of nka_disconnect(), with shadow->lock held, and returns the same. */
static bool take_disconnect_step(struct nka_shadow *shadow, bool force)
{
	struct sweep sweep = { .shadow = shadow, .max_aborts = UINT_MAX };
	bool may_abort = force && !shadow->transport->shares_requests;
	struct nvme_ctrl *ctrl = shadow->ctrl;
	enum nvme_ctrl_state state = READ_ONCE(ctrl->state);
	bool blocked;

	WRITE_ONCE(shadow->disconnect.begun, true);
	if (state == NVME_CTRL_LIVE) {
		sweep.max_aborts = 1;
		if (may_abort && abort_can_end_live_state(shadow))
			sweep_admin_requests(&sweep);
		/* With no admin command to abort, reset the controller. */
		if (!sweep.found && !nvme_reset_ctrl(ctrl) && may_abort)
			cut_off_reset(shadow);
		return false;
	}
	if (!may_abort)
		return false;

	/*
	 * When the controller is not live, the timeout handlers of TCP and RDMA start no error
	 * recovery. They stop only the aborted request's connection, and complete that request.
	 */
	switch (state) {
	case NVME_CTRL_NEW:
	case NVME_CTRL_CONNECTING:
		if (!shadow->transport->aborts_linger)
			sweep_all_requests(&sweep);
		return false;
	case NVME_CTRL_RESETTING:
		/*
		 * Do not block submission during firmware activation, which also uses this state
		 * but returns to NVME_CTRL_LIVE on the same association.
		 */
		blocked = !work_busy(&ctrl->fw_act_work) && block_submission(shadow);
		/*
		 * Abort only what can stall the reset; the teardown cancels the other requests. A
		 * failed NVM Subsystem Reset leaves the controller in this state with no teardown,
		 * and then the other requests end by their own timeouts.
		 */
		sweep.filter = can_stall_reset;
		sweep_admin_requests(&sweep);
		return blocked && nothing_in_flight(shadow);
	default:
		blocked = block_submission(shadow);
		sweep_all_requests(&sweep);
		return blocked && !sweep.found;
	}
}

/**
 * nka_disconnect() - take the next step towards ending an association
 * @shadow: the controller
 * @association: the association's number. The call does nothing unless that association is open.
 * @force: do not wait for any answer from the controller. Ignored on the loop transport.
 *
 * Repeat the call until it returns true or the transport has torn the association down. Without
 * @force, it only resets a controller that is still live.
 *
 * A delete can wait for held commands before it reaches the transport's teardown. So can a reset,
 * by way of ctrl->ana_work. With @force, the association ends even while they are waiting.
 *
 * Context: May sleep. Takes @shadow->lock.
 * Return: true if nothing is in flight, and nothing more can be submitted.
 */
bool nka_disconnect(struct nka_shadow *shadow, u32 association, bool force)
{
	bool ended = false;

	mutex_lock(&shadow->lock);
	if (shadow->association == association)
		ended = take_disconnect_step(shadow, force);
	mutex_unlock(&shadow->lock);
	return ended;
}

static bool find_own_request(struct request *rq, void *found)
{
	*(bool *)found |= nka_is_own_request(rq);
	return true;
}

/**
 * nka_await_own_commands() - wait until none of the module's admin commands is in flight
 * @shadow: the controller
 *
 * Context: Sleeps.
 */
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

/**
 * nka_await_aborts() - wait for the aborted requests that a teardown has left in flight
 * @shadow: a controller whose transport has torn the association down
 *
 * Only an aborts_linger transport (Fibre Channel) leaves any. If such a request completed after the
 * next Connect, it would be held for the new association's wait instead of its own.
 *
 * Context: Sleeps. Takes @shadow->lock.
 */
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
