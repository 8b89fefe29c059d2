// SPDX-License-Identifier: GPL-2.0
/*
 * Watches nvme_complete_rq(), which every fabrics command passes through, the
 * cancelled ones too.
 *
 * There is no hook on submission. When a command was submitted is read from
 * its deadline as it completes, so the last submission is known for certain
 * only once an association has ended and everything has been cancelled.
 */
#include <linux/nvme-tcp.h>
#include <linux/sizes.h>

#include "hook.h"
#include "link.h"

#define STATUS_CODE_MASK	0x7ff
#define FEATURE_ID_MASK		0xff

static __always_inline unsigned long submitted_tick(struct request *rq)
{
	return READ_ONCE(rq->deadline) - rq->timeout;
}

/* The per-I/O path. It takes no lock, and writes to the link once a tick at most. */
static __always_inline void note_answer(struct nka_link *link, struct request *rq)
{
	/* Pairs with the release in nka_link_open_window(). */
	u64 window_ns = smp_load_acquire(&link->window_ns);
	unsigned long tick = submitted_tick(rq);

	nka_stamp_advance(&link->submitted, tick);
	nka_stamp_advance(&link->heard, jiffies);

	/* Within the window's own tick, a request allocated in the window was submitted in it. */
	if (unlikely(READ_ONCE(link->traffic_window_ns) != window_ns) &&
	    (time_after(tick, READ_ONCE(link->window_tick)) || rq->start_time_ns > window_ns))
		WRITE_ONCE(link->traffic_window_ns, window_ns);
}

/* As struct nka_command's done() gets it. */
int nka_request_status(struct request *rq)
{
	int status = nvme_req(rq)->status & STATUS_CODE_MASK;

	if (status != NVME_SC_HOST_ABORTED_CMD && status != NVME_SC_HOST_PATH_ERROR)
		return status;
	return READ_ONCE(rq->deadline) ? NKA_STATUS_LOST : NKA_STATUS_REFUSED;
}

static bool is_admin(struct nka_link *link, struct request *rq)
{
	return rq->q->tag_set == link->ctrl->admin_tagset;
}

/* NVMe/TCP overwrites parts of a command that sends data, and this one has none. */
static bool sets_kato(struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;

	return cmd->common.opcode == nvme_admin_set_features && !blk_rq_bytes(rq) &&
	       (le32_to_cpu(cmd->features.fid) & FEATURE_ID_MASK) == NVME_FEAT_KATO;
}

static void note_submission(struct nka_link *link, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned long tick = submitted_tick(rq);

	if (rq == READ_ONCE(link->rearmed) && cmd->common.command_id == link->rearmed_cid)
		return;
	nka_stamp_advance(&link->submitted, tick);
	if (is_admin(link, rq) && (cmd->common.opcode == nvme_admin_keep_alive || sets_kato(rq)))
		nka_stamp_advance(&link->restarted, tick);
}

/* Only the last such request is remembered. The others merely lengthen a wait. */
void nka_link_before_rearm(struct nka_link *link, struct request *rq)
{
	note_submission(link, rq);
	link->rearmed_cid = nvme_req(rq)->cmd->common.command_id;
	WRITE_ONCE(link->rearmed, rq);
}

static void note_property(struct nka_link *link, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	u32 csts = le64_to_cpu(nvme_req(rq)->result.u64);
	u32 cc = le64_to_cpu(cmd->prop_set.value);

	if (cmd->fabrics.fctype == nvme_fabrics_type_property_set &&
	    le32_to_cpu(cmd->prop_set.offset) == NVME_REG_CC) {
		if (cc & NVME_CC_ENABLE && !(cc & NVME_CC_SHN_MASK)) {
			WRITE_ONCE(link->enabling, true);
			nka_stamp_advance(&link->restarted, jiffies);
		} else if (READ_ONCE(link->enabling)) {
			WRITE_ONCE(link->disabling, true);
			nka_ops->disabled(link->owner);
		}
	}

	if (cmd->fabrics.fctype != nvme_fabrics_type_property_get ||
	    le32_to_cpu(cmd->prop_get.offset) != NVME_REG_CSTS || csts == U32_MAX)
		return;
	if (!READ_ONCE(link->disabling)) {
		if (csts & NVME_CSTS_RDY)
			nka_ops->enabled(link->owner);
	} else if (!(csts & NVME_CSTS_RDY) ||
		   (csts & NVME_CSTS_SHST_MASK) == NVME_CSTS_SHST_CMPLT) {
		nka_ops->stopped(link->owner);
	}
}

/*
 * When data does not fit in the capsule, NVMe/TCP on Linux 6.1 builds the data
 * PDU on top of the command. Nothing in such a command can be believed.
 */
static enum nka_retry_class retry_class(struct nka_link *link, struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;
	bool sends_data = req_op(rq) == REQ_OP_DRV_OUT && blk_rq_bytes(rq);
	bool from_user = nvme_req(rq)->flags & NVME_REQ_USERCMD;

	if (nka_is_own_request(rq))
		return NKA_RETRY_UNRESTRICTED;
	/* Loop has no link to lose. Unless it was cancelled, the status is the target's answer. */
	if (!nka_link_can_time_out(link) && !(nvme_req(rq)->flags & NVME_REQ_CANCELLED))
		return NKA_RETRY_UNRESTRICTED;
	/* Whoever is connecting waits for these, and nobody else can end the association. */
	if (is_admin(link, rq) && !from_user && !READ_ONCE(link->live))
		return NKA_RETRY_UNRESTRICTED;
	if (req_op(rq) == REQ_OP_READ)
		return nka_io_retry_class(nvme_cmd_read, false);
	if (req_op(rq) == REQ_OP_ZONE_APPEND)
		return nka_io_retry_class(nvme_cmd_zone_append, false);
	/* All the block layer's other changes are as safe to repeat as a write. */
	if (!blk_rq_is_passthrough(rq))
		return nka_io_retry_class(nvme_cmd_write, false);
	if (sends_data && (rq->q->queuedata || blk_rq_bytes(rq) > NVME_TCP_ADMIN_CCSZ))
		return NKA_RETRY_STATE_DEPENDENT;
	if (is_admin(link, rq))
		return nka_admin_retry_class(cmd->opcode, from_user);
	return nka_io_retry_class(cmd->opcode,
				  cmd->flags & (NVME_CMD_FUSE_FIRST | NVME_CMD_FUSE_SECOND));
}

/* Returns whether the request is now held. */
static bool examine(struct nka_link *link, struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	int status = nka_request_status(rq);
	enum nka_retry_class class;

	/* The loop transport lets its target answer a request that it has cancelled. */
	if (nka_is_held(rq))
		nka_ops->answered(link->owner, rq);
	if (status == NKA_STATUS_REFUSED)
		return false;

	note_submission(link, rq);
	/* Section 3.9.4.2: only admin and I/O commands are traffic. */
	if (status >= 0 && cmd->common.opcode == nvme_fabrics_command)
		nka_stamp_advance(&link->heard, jiffies);
	else if (status >= 0)
		note_answer(link, rq);
	if (status <= 0 && is_admin(link, rq) && sets_kato(rq))
		nka_ops->kato_set(link->owner, le32_to_cpu(cmd->features.dword11), !status);
	if (!status && rq->q == link->ctrl->fabrics_q)
		note_property(link, rq);
	if (status != NKA_STATUS_LOST)
		return false;

	class = retry_class(link, rq);
	return class != NKA_RETRY_UNRESTRICTED && nka_ops->lost(link->owner, rq, class);
}

static void wrap_nvme_complete_rq(struct request *rq)
{
	struct nka_link *link = nka_link_get(nvme_req(rq)->ctrl);
	bool held = link && examine(link, rq);

	nka_link_put(link);
	if (!held)
		nvme_complete_rq(rq);
	nka_hook_leave();
}

void notrace nka_completing(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			    struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);
	struct nka_link *link;

	preempt_disable_notrace();
	link = nka_link_find(nvme_req(rq)->ctrl);
	if (link) {
		/* Only a namespace's queue has queuedata. */
		if (likely(!nvme_req(rq)->status && rq->q->queuedata && !nka_is_held(rq)))
			note_answer(link, rq);
		else
			nka_hook_redirect(fregs, caller, wrap_nvme_complete_rq);
	}
	preempt_enable_notrace();
}
