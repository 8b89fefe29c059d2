// SPDX-License-Identifier: GPL-2.0
/* What a request does: its class in section 9.6.3.2, and the sectors that it can change. */
#include <linux/nvme-tcp.h>

#include "bridge/admin.h"
#include "bridge/link.h"
#include "classify.h"

/*
 * When data does not fit in the capsule, NVMe/TCP on Linux 6.1 builds the data PDU on top
 * of the command's first dwords, the opcode and the NSID among them. nvme-core has checked
 * an I/O command's NSID, so a wrong NSID shows the damage. An admin command has no such sign.
 */
static bool opcode_may_be_overwritten(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	if (req_op(rq) != REQ_OP_DRV_OUT || !blk_rq_bytes(rq))
		return false;
	if (!ns)
		return blk_rq_bytes(rq) > NVME_TCP_ADMIN_CCSZ;
	return le32_to_cpu(nvme_req(rq)->cmd->common.nsid) != ns->head->ns_id;
}

enum nka_retry_class nka_request_class(struct nka_link *link, struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;

	if (nka_is_own_request(rq) || req_op(rq) == REQ_OP_READ || req_op(rq) == REQ_OP_FLUSH)
		return NKA_RETRY_UNRESTRICTED;
	if (req_op(rq) == REQ_OP_ZONE_APPEND || opcode_may_be_overwritten(rq))
		return NKA_RETRY_STATE_DEPENDENT;
	/* All the block layer's other changes are as safe to repeat as a write. */
	if (!blk_rq_is_passthrough(rq))
		return NKA_RETRY_DELAYED;
	return nka_is_admin(link, rq) ? nka_admin_retry_class(cmd) : nka_io_retry_class(cmd);
}

static struct nka_sectors passthrough_sectors(struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned int shift = ilog2(queue_logical_block_size(rq->q)) - SECTOR_SHIFT;

	/* The data PDU ends before SLBA and NLB. A command with that much data is a Write. */
	switch (opcode_may_be_overwritten(rq) ? NKA_CHANGES_RANGE : nka_io_changes(&cmd->common)) {
	case NKA_CHANGES_RANGE:
		return (struct nka_sectors) {
			min(le64_to_cpu(cmd->rw.slba), NKA_MAX_SECTORS >> shift) << shift,
			(le16_to_cpu(cmd->rw.length) + 1ULL) << shift,
		};
	case NKA_CHANGES_ANYTHING:
		return (struct nka_sectors) { 0, NKA_MAX_SECTORS };
	default:
		return (struct nka_sectors) {};
	}
}

/* None in a zoned namespace: its blocks cannot be written twice, and its zones order writes. */
struct nka_sectors nka_bio_sectors(struct bio *bio)
{
	if (bdev_is_zoned(bio->bi_bdev))
		return (struct nka_sectors) {};
	return (struct nka_sectors) { bio->bi_iter.bi_sector, bio_sectors(bio) };
}

/* For a discard of several ranges, the result includes the gaps between them. */
struct nka_sectors nka_request_sectors(struct request *rq)
{
	sector_t start = blk_rq_pos(rq), end = start + blk_rq_sectors(rq);
	struct bio *bio;

	if (!rq->q->queuedata || blk_queue_is_zoned(rq->q))
		return (struct nka_sectors) {};
	if (blk_rq_is_passthrough(rq))
		return passthrough_sectors(rq);
	if (!op_is_write(req_op(rq)))
		return (struct nka_sectors) {};
	if (req_op(rq) == REQ_OP_DISCARD) {
		end = start;
		__rq_for_each_bio(bio, rq) {
			start = min(start, bio->bi_iter.bi_sector);
			end = max(end, bio_end_sector(bio));
		}
	}
	return (struct nka_sectors) { start, end - start };
}
