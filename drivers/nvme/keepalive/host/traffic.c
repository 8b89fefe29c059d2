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

void nka_traffic_init(struct nka_shadow *shadow)
{
	shadow->traffic.heard.jiffy = jiffies;
	shadow->traffic.submitted.jiffy = jiffies;
	shadow->traffic.restarted.jiffy = jiffies;
}

/* For when commands may have been submitted unseen. */
void nka_traffic_stamp_all(struct nka_shadow *shadow)
{
	WRITE_ONCE(shadow->traffic.rearmed, NULL);
	nka_stamp_advance(&shadow->traffic.heard, jiffies);
	nka_stamp_advance(&shadow->traffic.submitted, jiffies);
	nka_stamp_advance(&shadow->traffic.restarted, jiffies);
}

/* NVMe/TCP overwrites parts of a command whose data does not fit in the capsule. */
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

	if (rq == READ_ONCE(traffic->rearmed) && cmd->common.command_id == traffic->rearmed_cid)
		return;
	nka_stamp_advance(&traffic->submitted, jiffy);
	if ((nka_is_admin(shadow, rq) && cmd->common.opcode == nvme_admin_keep_alive) ||
	    nka_sets_feature(shadow, rq, NVME_FEAT_KATO))
		nka_stamp_advance(&traffic->restarted, jiffy);
}

/* For a command that was sent, and has not taken the per-I/O path. */
void nka_traffic_completed(struct nka_shadow *shadow, struct request *rq, bool answered)
{
	note_submission(shadow, rq);
	if (!answered)
		return;
	/* Section 3.9.4.2: only admin and I/O commands are traffic. */
	if (nvme_req(rq)->cmd->common.opcode == nvme_fabrics_command)
		nka_stamp_advance(&shadow->traffic.heard, jiffies);
	else
		nka_traffic_answered(&shadow->traffic, rq);
}

/* Only the last such request is remembered. The others merely lengthen a wait. */
void nka_traffic_before_rearm(struct nka_shadow *shadow, struct request *rq)
{
	note_submission(shadow, rq);
	shadow->traffic.rearmed_cid = nvme_req(rq)->cmd->common.command_id;
	WRITE_ONCE(shadow->traffic.rearmed, rq);
}

void nka_traffic_enabled(struct nka_shadow *shadow)
{
	nka_stamp_advance(&shadow->traffic.restarted, jiffies);
}

/* An Asynchronous Event Request is about to be sent, which has no struct request. */
void nka_traffic_event_request(struct nka_shadow *shadow)
{
	nka_stamp_advance(&shadow->traffic.submitted, jiffies + 1);
}

void nka_traffic_open_window(struct nka_shadow *shadow, ktime_t now)
{
	WRITE_ONCE(shadow->traffic.window_jiffy, jiffies);
	/* Pairs with the acquire in nka_traffic_answered(). */
	smp_store_release(&shadow->traffic.window_ns, ktime_to_ns(now));
}

/* Whether a command was both submitted and answered since the window opened. */
bool nka_traffic_in_window(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->traffic.traffic_window_ns) == shadow->traffic.window_ns;
}

/* The end of the stamp's tick, as known to within a tick, plus the way to the wire. */
static ktime_t stamp_time(struct nka_stamp *stamp)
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

ktime_t nka_traffic_last_heard(struct nka_shadow *shadow)
{
	return stamp_time(&shadow->traffic.heard);
}

ktime_t nka_traffic_last_command(struct nka_shadow *shadow)
{
	return stamp_time(&shadow->traffic.submitted);
}

ktime_t nka_traffic_last_restart(struct nka_shadow *shadow)
{
	return stamp_time(&shadow->traffic.restarted);
}
