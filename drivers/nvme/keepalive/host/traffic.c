// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Traffic
 *
 * This file records when a controller's commands were submitted and answered. The send timer needs
 * that in order to skip a Keep Alive after other traffic. A recovery wait needs it because the wait
 * counts from the last command that can have restarted the controller's Keep Alive Timer.
 *
 * There is no hook on submission. blk-mq sets rq->deadline to the time of submission plus
 * rq->timeout, so the completion hook works the submission time out afterwards. The last submission
 * is therefore known for certain only when the association has ended, and every request has
 * completed or been cancelled.
 *
 * Three terms are used here:
 *
 * - A stamp (&struct nka_stamp) is a time in jiffies that only moves forward. It is converted to a
 *   ktime_t when it is read, and the conversion rounds towards the later time, so a wait that
 *   counts from it is never too short.
 * - The window is the time since the send timer last called nka_traffic_open_window(). In traffic
 *   based mode, the timer may skip a Keep Alive if some command was both submitted and answered
 *   within the window.
 * - A request is rearmed when blk_abort_request() or a restarted timeout overwrites its deadline.
 *   Its submission time has to be recorded before that, by nka_traffic_before_rearm().
 *
 * The completion path takes no lock. It advances stamps with cmpxchg, and writes each at most once
 * a jiffy, so that CPUs seldom contend for the cache line. nka_lock serialises the functions that
 * open the window or convert a stamp.
 */
#include <linux/nvme-tcp.h>

#include "shadow.h"
#include "traffic.h"

#define FEATURE_ID_MASK		0xff

/**
 * nka_traffic_init() - start a new shadow's stamps at the current time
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
 * nka_traffic_stamp_all() - advance every stamp to the current time
 * @shadow: the controller
 *
 * This is the safe assumption when commands may have been submitted that the module has not seen.
 * It also forgets the rearmed request.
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
 * A command with more data than fits in an NVMe/TCP admin capsule never matches. nvme-tcp
 * overwrites part of such a command with the header of a data PDU, so its Feature Identifier cannot
 * be trusted.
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

	/* A rearmed request's deadline is misleading, and its true time is already recorded. */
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
 * This is the general form of nka_traffic_answered(), for the wrapper of nvme_complete_rq().
 *
 * Context: Any context.
 */
void nka_traffic_completed(struct nka_shadow *shadow, struct request *rq, bool answered)
{
	note_submission(shadow, rq);
	if (!answered)
		return;
	/*
	 * A Fabrics command shows that the controller is there, but it is not traffic for the
	 * window: only admin and I/O commands are (section 3.9.4.2).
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
 * The new deadline is ignored when @rq completes, but only for the most recent such request. An
 * earlier one can then seem to have been submitted later than it was, which only lengthens a wait.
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
 * That command has no &struct request from which its submission could be read later. A work item is
 * about to send it, so it is stamped one jiffy ahead.
 *
 * Context: Any context.
 */
void nka_traffic_note_aer(struct nka_shadow *shadow)
{
	nka_stamp_advance(&shadow->traffic.submitted, jiffies + 1);
}

/**
 * nka_traffic_open_window() - start a new window, in which there has been no traffic yet
 * @shadow: the controller
 * @now: the current time
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_traffic_open_window(struct nka_shadow *shadow, ktime_t now)
{
	WRITE_ONCE(shadow->traffic.window_jiffy, jiffies);
	/* Publishes window_jiffy too. Pairs with the acquire in nka_traffic_answered(). */
	smp_store_release(&shadow->traffic.window_ns, ktime_to_ns(now));
}

/**
 * nka_traffic_in_window() - test for traffic since nka_traffic_open_window()
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if an admin or I/O command was both submitted and answered within the window.
 */
bool nka_traffic_in_window(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->traffic.traffic_window_ns) == shadow->traffic.window_ns;
}

/*
 * Returns the latest time that @stamp can stand for: the end of its jiffy, plus
 * NKA_SEND_ALLOWANCE_NS. The result can be up to a jiffy too late, depending on how far the current
 * jiffy has advanced. So the earliest result for a given jiffy is kept, and repeated calls never
 * move the time later.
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
	return stamp_to_ktime(&shadow->traffic.heard);
}

/**
 * nka_traffic_last_command() - get the last known submission of any command
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time, rounded up. A command that is still in flight is usually not yet included.
 */
ktime_t nka_traffic_last_command(struct nka_shadow *shadow)
{
	return stamp_to_ktime(&shadow->traffic.submitted);
}

/**
 * nka_traffic_last_restart() - get the last known restart of a command based Keep Alive Timer
 * @shadow: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time of the last Keep Alive, Set Features for the Keep Alive Timer, or enabling of
 *	the controller, rounded up. A command that is still in flight is usually not yet included.
 */
ktime_t nka_traffic_last_restart(struct nka_shadow *shadow)
{
	return stamp_to_ktime(&shadow->traffic.restarted);
}
