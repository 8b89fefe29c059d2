// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: The completion hook
 *
 * Every request that a fabrics transport has sent ends in nvme_complete_rq(), whether the
 * controller answered it or a teardown cancelled it. nvme_complete_rq() would at once retry a
 * cancelled write, fail it over or report an error, although the old controller may still execute
 * the write. So the module hooks that function, in order to keep each lost command (sent, but not
 * answered) from nvme-core. The hook also shows the module the controller's traffic, and the
 * results of commands by which nvme-core or user space affects keep-alive.
 *
 * The hook runs for every NVMe completion, so it has a fast and a slow path. On the fast path, the
 * ftrace callback nka_complete_rq_callback() only records the traffic, and lets nvme_complete_rq()
 * run. That is enough for nearly all successful I/O. Any other request of a fabrics controller
 * takes the slow path: it is redirected to wrap_nvme_complete_rq(), where process_completion() does
 * these things in order:
 *
 * 1. If the request is already held, this completion is a late answer, which goes to the
 *    ->answered() callback.
 * 2. It records the traffic. It reports a change of the Keep Alive Timer or Asynchronous Event
 *    Configuration feature, and accesses to the Controller Configuration (CC) and Controller Status
 *    (CSTS) properties.
 * 3. If the command is lost and is not safe to retry at once, it calls the ->lost() callback.
 *    recovery/recovery.c decides whether to hold the command, and hold/hold.c keeps the command.
 * 4. If the request is the module's own retry of a held command, it passes the outcome to
 *    hold/attempt.c.
 * 5. If the request is a successful write, and an older held write could still overwrite its data,
 *    it holds the newer write too.
 * 6. If the request is a Flush that met a path error, it has hold/flush.c send a new Flush. Native
 *    multipath would report the failed Flush as done.
 *
 * A command is held in one of two ways. Usually hold/ takes the request's bios, and the empty
 * request goes on to nvme_complete_rq(). If the bios cannot be taken, the request itself is held,
 * and nvme_complete_rq() is not called.
 *
 * The fast and the slow path run in the transport's completion context, which can be an interrupt,
 * so nothing here sleeps. The fast path takes no lock. On the slow path, the callbacks take
 * nka_lock, and hold/ takes nka_hold_lock. Documentation/design.md follows a lost write from here
 * to its retry.
 */
#include "hold/attempt.h"
#include "hold/bios.h"
#include "hold/flush.h"
#include "hold/hold.h"
#include "hooks.h"
#include "host/admin_submit.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/takeover.h"

/*
 * If the successful command @rq is a Property Set of CC or a Property Get of CSTS, reports its
 * meaning to the ->property() callback. These commands show when the controller is enabled, when it
 * accepts a reset or shutdown, and when it has completed the reset or shutdown. A CSTS of all ones
 * is not a valid status, and is ignored.
 */
static void report_cc_or_csts(struct nka_shadow *shadow, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	u32 csts = le64_to_cpu(nvme_req(rq)->result.u64);
	u32 cc = le64_to_cpu(cmd->prop_set.value);

	if (cmd->fabrics.fctype == nvme_fabrics_type_property_set &&
	    le32_to_cpu(cmd->prop_set.offset) == NVME_REG_CC) {
		bool enables = cc & NVME_CC_ENABLE && !(cc & NVME_CC_SHN_MASK);

		if (enables)
			nka_traffic_note_cc_enable(shadow);
		nka_ops->property(shadow->owner,
				  enables ? NKA_EVENT_CC_ENABLE : NKA_EVENT_CC_DISABLE);
	} else if (cmd->fabrics.fctype == nvme_fabrics_type_property_get &&
		   le32_to_cpu(cmd->prop_get.offset) == NVME_REG_CSTS && csts != U32_MAX) {
		bool halted = !(csts & NVME_CSTS_RDY) ||
			      (csts & NVME_CSTS_SHST_MASK) == NVME_CSTS_SHST_CMPLT;

		nka_ops->property(shadow->owner, halted ? NKA_EVENT_HALTED : NKA_EVENT_READY);
	}
}

/*
 * Returns true if @rq was cancelled, but its status has been replaced by a protection information
 * (PI) error. nvme-rdma checks PI even for a cancelled command, and overwrites the status if the
 * check fails. The command would then look answered, and would not be held.
 *
 * In NVME_CTRL_LIVE a PI error is always genuine, because neither a teardown nor a timeout cancels
 * a request in that state.
 */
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

/*
 * Offers a lost command to the ->lost() callback, which may hold it. A command that is safe to
 * retry at once is not offered.
 *
 * Returns true if the request itself is now held; the caller must then not touch @rq. Returns false
 * if the caller has to go on processing @rq, which is so in three cases:
 *
 * - The command is not held.
 * - Only the command's bios are held, and @rq is now empty.
 * - @rq is the module's own retry of a held command, and has to go to nka_attempt_completing().
 */
static bool offer_lost_command(struct nka_shadow *shadow, struct request *rq)
{
	bool shared = shadow->transport->shares_requests;
	struct nka_lost_cmd lost = {
		.rq = rq,
		.class = nka_request_class(shadow, rq),
		.kernel_admin = nka_is_admin(shadow, rq) &&
				!(nvme_req(rq)->flags & NVME_REQ_USERCMD),
		.as_request = !(nvme_req(rq)->flags & NKA_REQ_RESENT) &&
			      (shared || !nka_bios_can_take(rq)),
	};

	/*
	 * On the loop transport (shares_requests), a request is lost only if it has
	 * NVME_REQ_CANCELLED. Without that flag, its status is the target's own answer, even if the
	 * status is a host path error.
	 */
	if (lost.class == NKA_RETRY_UNRESTRICTED ||
	    (shared && !(nvme_req(rq)->flags & NVME_REQ_CANCELLED)))
		return false;
	return nka_ops->lost(shadow->owner, &lost) && lost.as_request;
}

static u32 feature_value(struct request *rq)
{
	return le32_to_cpu(nvme_req(rq)->cmd->features.dword11);
}

/*
 * Takes the steps that "DOC: The completion hook" lists. Returns true if the request itself is now
 * held, and must not go on to nvme_complete_rq().
 */
static bool process_completion(struct nka_shadow *shadow, struct request *rq)
{
	bool was_held = nvme_req(rq)->flags & NKA_REQ_HELD;
	int status;

	if (cancel_was_overwritten(shadow, rq))
		nvme_req(rq)->status = NVME_SC_HOST_ABORTED_CMD;
	status = nka_request_status(rq);

	if (nka_is_own_request(rq))
		nka_mark_own_request_seen(rq);
	if (was_held && !nka_ops->answered(shadow->owner, rq))
		return true;
	if (status != NKA_STATUS_REFUSED)
		nka_traffic_completed(shadow, rq, status >= 0);
	if ((!status || status == NKA_STATUS_LOST) && nka_sets_feature(shadow, rq, NVME_FEAT_KATO))
		nka_ops->kato_set(shadow->owner, feature_value(rq), !status);
	if (!status && !nka_is_own_request(rq) &&
	    nka_sets_feature(shadow, rq, NVME_FEAT_ASYNC_EVENT))
		nka_ops->events_set(shadow->owner, feature_value(rq));
	if (!status && rq->q == shadow->ctrl->fabrics_q)
		report_cc_or_csts(shadow, rq);

	if (status == NKA_STATUS_LOST && offer_lost_command(shadow, rq))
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
	bool held = shadow && process_completion(shadow, rq);

	nka_shadow_put(shadow);
	if (!held)
		nvme_complete_rq(rq);
	nka_hook_leave();
}

/*
 * Returns true if the completion of @rq can take the fast path, which only records the traffic. The
 * request must have succeeded, and must be on a namespace's queue; only those NVMe queues have
 * queuedata. Every such read qualifies. Any other such command qualifies too, unless it is a Flush,
 * may overlap a held write, is held, or is a held request that has been sent again.
 */
static __always_inline bool needs_no_wrapper(struct request *rq)
{
	if (nvme_req(rq)->status || !rq->q->queuedata)
		return false;
	if (req_op(rq) == REQ_OP_READ)
		return true;
	return req_op(rq) != REQ_OP_FLUSH && !nka_may_overlap(rq) &&
	       !(nvme_req(rq)->flags & (NKA_REQ_HELD | NKA_REQ_RESENT));
}

/*
 * The ftrace callback on nvme_complete_rq(). It also runs for PCIe requests, but leaves them alone
 * because their controllers have no shadow.
 */
void notrace nka_complete_rq_callback(unsigned long ip, unsigned long caller,
				      struct ftrace_ops *ops, struct ftrace_regs *fregs)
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
