// SPDX-License-Identifier: GPL-2.0
/*
 * When commands were submitted and answered.
 *
 * There is no hook on submission. When a command was submitted is read from
 * its deadline as it completes, so the last submission is known for certain
 * only once an association has ended and everything has been cancelled.
 */
#include <linux/nvme-tcp.h>

#include "shadow.h"
#include "traffic.h"

#define FEATURE_ID_MASK		0xff

void nka_traffic_init(struct nka_link *link)
{
	link->traffic.heard.tick = jiffies;
	link->traffic.submitted.tick = jiffies;
	link->traffic.restarted.tick = jiffies;
}

/* For when commands may have been submitted unseen. */
void nka_traffic_stamp_all(struct nka_link *link)
{
	WRITE_ONCE(link->traffic.rearmed, NULL);
	nka_stamp_advance(&link->traffic.heard, jiffies);
	nka_stamp_advance(&link->traffic.submitted, jiffies);
	nka_stamp_advance(&link->traffic.restarted, jiffies);
}

/* NVMe/TCP overwrites parts of a command whose data does not fit in the capsule. */
bool nka_sets_feature(struct nka_link *link, struct request *rq, u8 feature)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;

	return nka_is_admin(link, rq) && cmd->common.opcode == nvme_admin_set_features &&
	       blk_rq_bytes(rq) <= NVME_TCP_ADMIN_CCSZ &&
	       (le32_to_cpu(cmd->features.fid) & FEATURE_ID_MASK) == feature;
}

static void note_submission(struct nka_link *link, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned long tick = nka_submitted_tick(rq);
	struct nka_traffic *traffic = &link->traffic;

	if (rq == READ_ONCE(traffic->rearmed) && cmd->common.command_id == traffic->rearmed_cid)
		return;
	nka_stamp_advance(&traffic->submitted, tick);
	if ((nka_is_admin(link, rq) && cmd->common.opcode == nvme_admin_keep_alive) ||
	    nka_sets_feature(link, rq, NVME_FEAT_KATO))
		nka_stamp_advance(&traffic->restarted, tick);
}

/* For a command that was sent, and has not taken the per-I/O path. */
void nka_traffic_completed(struct nka_link *link, struct request *rq, bool answered)
{
	note_submission(link, rq);
	if (!answered)
		return;
	/* Section 3.9.4.2: only admin and I/O commands are traffic. */
	if (nvme_req(rq)->cmd->common.opcode == nvme_fabrics_command)
		nka_stamp_advance(&link->traffic.heard, jiffies);
	else
		nka_traffic_answered(&link->traffic, rq);
}

/* Only the last such request is remembered. The others merely lengthen a wait. */
void nka_traffic_before_rearm(struct nka_link *link, struct request *rq)
{
	note_submission(link, rq);
	link->traffic.rearmed_cid = nvme_req(rq)->cmd->common.command_id;
	WRITE_ONCE(link->traffic.rearmed, rq);
}

void nka_traffic_enabled(struct nka_link *link)
{
	nka_stamp_advance(&link->traffic.restarted, jiffies);
}

/* An Asynchronous Event Request is about to be sent, which has no struct request. */
void nka_traffic_event_request(struct nka_link *link)
{
	nka_stamp_advance(&link->traffic.submitted, jiffies + 1);
}

void nka_link_open_window(struct nka_link *link, ktime_t now)
{
	WRITE_ONCE(link->traffic.window_tick, jiffies);
	/* Pairs with the acquire in nka_traffic_answered(). */
	smp_store_release(&link->traffic.window_ns, ktime_to_ns(now));
}

/* Whether a command was both submitted and answered since the window opened. */
bool nka_link_saw_traffic(struct nka_link *link)
{
	return READ_ONCE(link->traffic.traffic_window_ns) == link->traffic.window_ns;
}

/* The end of the stamp's tick, as known to within a tick, plus the way to the wire. */
static ktime_t stamp_time(struct nka_stamp *stamp)
{
	unsigned long tick = READ_ONCE(stamp->tick);
	long ticks_since = jiffies - (tick + 1);
	ktime_t latest = ktime_get() - ticks_since * TICK_NSEC + NKA_SEND_ALLOWANCE_NS;

	if (tick != stamp->converted_tick || latest < stamp->converted) {
		stamp->converted_tick = tick;
		stamp->converted = latest;
	}
	return stamp->converted;
}

ktime_t nka_link_last_heard(struct nka_link *link)
{
	return stamp_time(&link->traffic.heard);
}

ktime_t nka_link_last_command(struct nka_link *link)
{
	return stamp_time(&link->traffic.submitted);
}

ktime_t nka_link_last_restart(struct nka_link *link)
{
	return stamp_time(&link->traffic.restarted);
}
