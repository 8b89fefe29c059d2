// SPDX-License-Identifier: GPL-2.0
/*
 * Watches nvme_complete_rq(), which every fabrics command that was sent passes
 * through, the cancelled ones too. This is where a lost command is noticed and offered
 * to recovery/recovery.c, which has hold/hold.c keep it.
 */
#include "complete.h"
#include "hold/attempt.h"
#include "hold/bios.h"
#include "hold/flush.h"
#include "hold/hold.h"
#include "host/admin_submit.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/takeover.h"

static void note_property(struct nka_shadow *shadow, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	u32 csts = le64_to_cpu(nvme_req(rq)->result.u64);
	u32 cc = le64_to_cpu(cmd->prop_set.value);

	if (cmd->fabrics.fctype == nvme_fabrics_type_property_set &&
	    le32_to_cpu(cmd->prop_set.offset) == NVME_REG_CC) {
		bool enables = cc & NVME_CC_ENABLE && !(cc & NVME_CC_SHN_MASK);

		if (enables)
			nka_traffic_enabled(shadow);
		nka_ops->property(shadow->owner,
				  enables ? NKA_EVENT_CC_ENABLE : NKA_EVENT_CC_DISABLE);
	} else if (cmd->fabrics.fctype == nvme_fabrics_type_property_get &&
		   le32_to_cpu(cmd->prop_get.offset) == NVME_REG_CSTS && csts != U32_MAX) {
		bool halted = !(csts & NVME_CSTS_RDY) ||
			      (csts & NVME_CSTS_SHST_MASK) == NVME_CSTS_SHST_CMPLT;

		nka_ops->property(shadow->owner, halted ? NKA_EVENT_HALTED : NKA_EVENT_READY);
	}
}

/* Only a teardown or a timeout cancels, and neither does so while the controller is live. */
static bool cancel_was_overwritten(struct nka_shadow *shadow, struct request *rq)
{
	if (!shadow->transport->rewrites_status || READ_ONCE(shadow->ctrl->state) == NVME_CTRL_LIVE)
		return false;

	switch (nvme_req(rq)->status) {
	case NVME_SC_INVALID_PI:
	case NVME_SC_GUARD_CHECK:
	case NVME_SC_APPTAG_CHECK:
	case NVME_SC_REFTAG_CHECK:
		return nvme_req(rq)->flags & NVME_REQ_CANCELLED || rq->rq_flags & RQF_TIMED_OUT;
	default:
		return false;
	}
}

/* Returns whether the request itself is now held, and so must not be touched. */
static bool offer(struct nka_shadow *shadow, struct request *rq)
{
	bool shared = shadow->transport->shares_requests;
	struct nka_lost_cmd lost = {
		.rq = rq,
		.class = nka_request_class(shadow, rq),
		.kernel_admin = nka_is_admin(shadow, rq) && !(nvme_req(rq)->flags & NVME_REQ_USERCMD),
		.as_request = !(nvme_req(rq)->flags & NKA_REQ_RESENT) &&
			      (shared || !nka_bios_can_take(rq)),
	};

	/* On a shared request that was not cancelled, the status is the target's own answer. */
	if (lost.class == NKA_RETRY_UNRESTRICTED ||
	    (shared && !(nvme_req(rq)->flags & NVME_REQ_CANCELLED)))
		return false;
	return nka_ops->lost(shadow->owner, &lost) && lost.as_request;
}

static u32 feature_value(struct request *rq)
{
	return le32_to_cpu(nvme_req(rq)->cmd->features.dword11);
}

/* Returns the same as offer(). */
static bool examine(struct nka_shadow *shadow, struct request *rq)
{
	bool was_held = nvme_req(rq)->flags & NKA_REQ_HELD;
	int status;

	if (cancel_was_overwritten(shadow, rq))
		nvme_req(rq)->status = NVME_SC_HOST_ABORTED_CMD;
	status = nka_request_status(rq);

	if (nka_is_own_request(rq))
		nka_own_request_seen(rq);
	if (was_held && !nka_ops->answered(shadow->owner, rq))
		return true;
	if (status != NKA_STATUS_REFUSED)
		nka_traffic_completed(shadow, rq, status >= 0);
	if ((!status || status == NKA_STATUS_LOST) && nka_sets_feature(shadow, rq, NVME_FEAT_KATO))
		nka_ops->kato_set(shadow->owner, feature_value(rq), !status);
	if (!status && !nka_is_own_request(rq) && nka_sets_feature(shadow, rq, NVME_FEAT_ASYNC_EVENT))
		nka_ops->events_set(shadow->owner, feature_value(rq));
	if (!status && rq->q == shadow->ctrl->fabrics_q)
		note_property(shadow, rq);

	if (status == NKA_STATUS_LOST && offer(shadow, rq))
		return true;
	if (nka_record_of_attempt(rq))
		return nka_attempt_completing(rq);
	if (!status && !was_held && nka_may_overlap(rq) && nka_hold_if_overlapping(shadow, rq))
		return true;
	if (nka_is_flush(rq) && nka_taken_over(shadow)) {
		nka_flush_limit_failovers(rq);
		nka_flush_fail_over(rq);
	}
	return false;
}

static void wrap_nvme_complete_rq(struct request *rq)
{
	struct nka_shadow *shadow = nka_shadow_get(nvme_req(rq)->ctrl);
	bool stays = shadow && examine(shadow, rq);

	nka_shadow_put(shadow);
	if (!stays)
		nvme_complete_rq(rq);
	nka_hook_leave();
}

/* The request has succeeded on a namespace's queue, the only kind that has queuedata. */
static __always_inline bool needs_no_wrapper(struct request *rq)
{
	if (nvme_req(rq)->status || !rq->q->queuedata)
		return false;
	if (req_op(rq) == REQ_OP_READ)
		return true;
	return req_op(rq) != REQ_OP_FLUSH && !nka_may_overlap(rq) &&
	       !(nvme_req(rq)->flags & (NKA_REQ_HELD | NKA_REQ_RESENT));
}

void notrace nka_completing(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			    struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);
	struct nka_shadow *shadow;

	preempt_disable_notrace();
	shadow = nka_shadow_find(nvme_req(rq)->ctrl);
	if (shadow) {
		if (likely(needs_no_wrapper(rq)))
			nka_traffic_answered(&shadow->traffic, rq);
		else
			nka_hook_redirect(fregs, caller, wrap_nvme_complete_rq);
	}
	preempt_enable_notrace();
}
