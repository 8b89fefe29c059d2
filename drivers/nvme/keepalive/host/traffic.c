// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Traffic
 *
 * This file records when a controller's commands were submitted and answered. The timer that sends
 * Keep Alives (timer/send.c) needs these times in order to skip a Keep Alive after other traffic. A
 * recovery wait needs them because the wait counts from the last command that can have restarted
 * the controller's Keep Alive Timer.
 *
 * There is no hook on submission. blk-mq sets rq->deadline to the time of submission plus
 * rq->timeout, so the completion hook works the submission time out afterwards. The last submission
 * is therefore known for certain only when the association has ended and every request has
 * completed or been cancelled.
 *
 * Three terms are used here:
 *
 * - A stamp (&struct nka_stamp) is a time in jiffies that only moves forward. It is converted to a
 *   ktime_t when it is read, and the conversion rounds towards the later time, so a wait that
 *   counts from it is never too short.
 * - The window is the time since timer/send.c last called nka_traffic_open_window(). In Traffic
 *   Based mode, a Keep Alive may be skipped if some command was both submitted and answered within
 *   the window.
 * - A request is rearmed when blk_abort_request() or a restarted timeout overwrites its deadline.
 *   Its submission time has to be recorded before the deadline is overwritten, by
 *   nka_traffic_before_rearm().
 *
 * The completion path takes no lock. It advances stamps with cmpxchg, and writes a stamp only to
 * move it to a later jiffy, so that CPUs seldom contend for the cache line. nka_lock serialises the
 * functions that open the window or convert a stamp.
 */
#include <linux/nvme-tcp.h>

#include "lock.h"
#include "shadow.h"
#include "traffic.h"

#define FEATURE_ID_MASK		0xff

/**
 * nka_traffic_init() - set a new shadow's recorded times (stamps) to the current time
 * @shadow: a shadow that is not yet published
 *
 * Context: Any context.
 */
void nka_traffic_init(struct nka_shadow *shadow)
{
	shadow->traffic.heard.jiffy = jiffies;
	shadow->traffic.submitted.jiffy = jiffies;
	shadow->traffic.restarted.jiffy = jiffies;
}

/**
 * nka_traffic_stamp_all() - act as if every kind of command had been sent and answered just now
 * @shadow: the controller
 *
 * Moves the times of the last answer, the last submission and the last restart of the Keep Alive
 * Timer to the present. That is the safe assumption when commands may have been submitted that the
 * module has not seen. Also forgets the request that nka_traffic_before_rearm() last recorded.
 *
 * Context: Any context.
 */
void nka_traffic_stamp_all(struct nka_shadow *shadow)
{
	WRITE_ONCE(shadow->traffic.rearmed, NULL);
	nka_stamp_advance(&shadow->traffic.heard, jiffies);
	nka_stamp_advance(&shadow->traffic.submitted, jiffies);
	nka_stamp_advance(&shadow->traffic.restarted, jiffies);
}

/**
 * nka_sets_feature() - test whether a request is a Set Features for a given feature
 * @shadow: the request's controller
 * @rq: the request
 * @feature: the Feature Identifier
 *
 * The result is false for any command with more data than fits in an NVMe/TCP admin capsule.
 * nvme-tcp overwrites part of such a command with the header of a data PDU, so the command's
 * Feature Identifier cannot be trusted.
 *
 * Context: Any context.
 * Return: true if @rq sets @feature.
 */
bool nka_sets_feature(struct nka_shadow *shadow, struct request *rq, u8 feature)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;

	return nka_is_admin(shadow, rq) && cmd->common.opcode == nvme_admin_set_features &&
	       blk_rq_bytes(rq) <= NVME_TCP_ADMIN_CCSZ &&
	       (le32_to_cpu(cmd->features.fid) & FEATURE_ID_MASK) == feature;
}

static void note_submission(struct nka_shadow *shadow, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned long jiffy = nka_submitted_jiffy(rq);
	struct nka_traffic *traffic = &shadow->traffic;

	/*
	 * Skip the request whose deadline an abort or a restarted timeout has overwritten. That
	 * deadline no longer gives the submission time, and nka_traffic_before_rearm() has already
	 * recorded the true time.
	 */
	if (rq == READ_ONCE(traffic->rearmed) && cmd->common.command_id == traffic->rearmed_cid)
		return;
	nka_stamp_advance(&traffic->submitted, jiffy);
	if ((nka_is_admin(shadow, rq) && cmd->common.opcode == nvme_admin_keep_alive) ||
	    nka_sets_feature(shadow, rq, NVME_FEAT_KATO))
		nka_stamp_advance(&traffic->restarted, jiffy);
}

/**
 * nka_traffic_completed() - record the completion of any command that was sent
 * @shadow: the request's controller
 * @rq: the request
 * @answered: the controller has answered; false if the command was cancelled
 *
 * The wrapper of nvme_complete_rq() calls this. Unlike nka_traffic_answered(), it also handles
 * cancelled commands, Fabrics commands, and commands that restart the Keep Alive Timer.
 *
 * Context: Any context.
 */
void nka_traffic_completed(struct nka_shadow *shadow, struct request *rq, bool answered)
{
	note_submission(shadow, rq);
	if (!answered)
		return;
	/*
	 * The answer to a Fabrics command shows that the controller is there, but does not allow a
	 * Keep Alive to be skipped. Only admin and I/O commands count as traffic (section 3.9.4.2).
	 */
	if (nvme_req(rq)->cmd->common.opcode == nvme_fabrics_command)
		nka_stamp_advance(&shadow->traffic.heard, jiffies);
	else
		nka_traffic_answered(&shadow->traffic, rq);
}

/**
 * nka_traffic_before_rearm() - record a request's submission before its deadline is overwritten
 * @shadow: the request's controller
 * @rq: a request that is about to be aborted, or to have its timeout restarted
 *
 * The submission time is worked out from rq->deadline, and an abort or a restarted timeout
 * overwrites ("rearms") that deadline. So this function records the time now. It also remembers
 * @rq, so that the new deadline is ignored if @rq is later cancelled.
 *
 * Only the latest such request is remembered, and the new deadline is still used if the controller
 * answers the request. A request can therefore seem to have been submitted later than it was. That
 * is safe, because it only lengthens a wait.
 *
 * Context: Any context.
 */
void nka_traffic_before_rearm(struct nka_shadow *shadow, struct request *rq)
{
	note_submission(shadow, rq);
	shadow->traffic.rearmed_cid = nvme_req(rq)->cmd->common.command_id;
	WRITE_ONCE(shadow->traffic.rearmed, rq);
}

/**
 * nka_traffic_note_cc_enable() - record that setting CC.EN has started the Keep Alive Timer
 * @shadow: the controller
 *
 * Context: Any context.
 */
void nka_traffic_note_cc_enable(struct nka_shadow *shadow)
{
	nka_stamp_advance(&shadow->traffic.restarted, jiffies);
}

/**
 * nka_traffic_note_aer() - record that an Asynchronous Event Request is about to be sent
 * @shadow: the controller
 *
 * That command has no &struct request, so its submission time cannot be worked out when it
 * completes. The time is therefore recorded here. It is set one jiffy ahead, because a work item
 * has yet to send the command.
 *
 * Context: Any context.
 */
void nka_traffic_note_aer(struct nka_shadow *shadow)
{
	nka_stamp_advance(&shadow->traffic.submitted, jiffies + 1);
}

/**
 * nka_traffic_open_window() - start a new period (window) in which to look for traffic
 * @shadow: the controller
 * @now: the current time
 *
 * nka_traffic_in_window() is false from now on, until a command that is submitted after this call
 * has been answered.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_traffic_open_window(struct nka_shadow *shadow, ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	WRITE_ONCE(shadow->traffic.window_jiffy, jiffies);
	/* Publishes window_jiffy too. Pairs with the acquire in nka_traffic_answered(). */
	smp_store_release(&shadow->traffic.window_ns, ktime_to_ns(now));
}

/**
 * nka_traffic_in_window() - test for traffic since nka_traffic_open_window()
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if an admin or I/O command was both submitted and answered since the last call of
 *	nka_traffic_open_window().
 */
bool nka_traffic_in_window(struct nka_shadow *shadow)
{
	lockdep_assert_held(&nka_lock);
	return READ_ONCE(shadow->traffic.traffic_window_ns) == shadow->traffic.window_ns;
}

/*
 * Converts @stamp from jiffies to a ktime_t. Returns the latest time that @stamp can stand for: the
 * end of its jiffy, plus NKA_SEND_ALLOWANCE_NS.
 *
 * A conversion can be up to a jiffy too late, depending on how far the current jiffy has advanced.
 * So @stamp caches the earliest result for its jiffy, and a repeated call for the same jiffy never
 * returns a later time.
 */
static ktime_t stamp_to_ktime(struct nka_stamp *stamp)
{
	unsigned long jiffy = READ_ONCE(stamp->jiffy);
	long jiffies_since = jiffies - (jiffy + 1);
	ktime_t latest = ktime_get() - jiffies_since * TICK_NSEC + NKA_SEND_ALLOWANCE_NS;

	if (jiffy != stamp->converted_jiffy || latest < stamp->converted) {
		stamp->converted_jiffy = jiffy;
		stamp->converted = latest;
	}
	return stamp->converted;
}

/**
 * nka_traffic_last_heard() - get the time of the controller's last answer
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time, rounded up; it can be slightly in the future.
 */
ktime_t nka_traffic_last_heard(struct nka_shadow *shadow)
{
	lockdep_assert_held(&nka_lock);
	return stamp_to_ktime(&shadow->traffic.heard);
}

/**
 * nka_traffic_last_command() - get the time of the last known submission of any command
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time, rounded up. A command that is still in flight is usually not yet included.
 */
ktime_t nka_traffic_last_command(struct nka_shadow *shadow)
{
	lockdep_assert_held(&nka_lock);
	return stamp_to_ktime(&shadow->traffic.submitted);
}

/**
 * nka_traffic_last_restart() - get the last known restart of a Command Based controller's timer
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time, rounded up, of the latest of these: a Keep Alive, a Set Features for the Keep
 *	Alive Timer, or the enabling of the controller. A command that is still in flight is usually
 *	not yet included.
 */
ktime_t nka_traffic_last_restart(struct nka_shadow *shadow)
{
	lockdep_assert_held(&nka_lock);
	return stamp_to_ktime(&shadow->traffic.restarted);
}
