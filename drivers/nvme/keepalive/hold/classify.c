// SPDX-License-Identifier: GPL-2.0
/* What a request does: its class in section 9.6.3.2, and the sectors that it can change. */
#include <linux/nvme-tcp.h>

#include "bios.h"
#include "classify.h"
#include "host/admin_submit.h"
#include "host/shadow.h"

/* Beyond any real namespace, and small enough to add to an offset without overflow */
#define MAX_SECTORS		BIT_ULL(61)
/* For a namespace whose removal has already taken its capacity: 512 TiB */
#define LARGE_NAMESPACE		BIT_ULL(40)

/*
 * When data does not fit in the capsule, NVMe/TCP builds the data PDU on top of the command.
 * Linux 6.1 overwrites its first dwords, with the opcode and the NSID. Later kernels overwrite
 * CDW10 to CDW15, with SLBA and NLB. Either way, the command cannot be sent again.
 */
static bool sends_data(struct request *rq)
{
	return req_op(rq) == REQ_OP_DRV_OUT && blk_rq_bytes(rq);
}

/* For an I/O command, whose NSID nvme-core has checked. */
static bool opcode_is_overwritten(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	return sends_data(rq) && le32_to_cpu(nvme_req(rq)->cmd->common.nsid) != ns->head->ns_id;
}

static bool dwords_are_overwritten(struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;
	const struct nvme_tcp_data_pdu *pdu = (const void *)(cmd + 1) - sizeof(*pdu);

	return sends_data(rq) && pdu->hdr.type == nvme_tcp_h2c_data &&
	       pdu->hdr.hlen == sizeof(*pdu) && pdu->command_id == cmd->command_id;
}

static bool may_be_overwritten(struct request *rq)
{
	if (!rq->q->queuedata)
		return sends_data(rq) && blk_rq_bytes(rq) > NVME_TCP_ADMIN_CCSZ;
	return opcode_is_overwritten(rq) || dwords_are_overwritten(rq);
}

enum nka_retry_class nka_request_class(struct nka_shadow *shadow, struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;

	if (nka_is_own_request(rq) || req_op(rq) == REQ_OP_READ || req_op(rq) == REQ_OP_FLUSH)
		return NKA_RETRY_UNRESTRICTED;
	if (req_op(rq) == REQ_OP_ZONE_APPEND || may_be_overwritten(rq))
		return NKA_RETRY_STATE_DEPENDENT;
	/* All the block layer's other changes are as safe to repeat as a write. */
	if (!blk_rq_is_passthrough(rq))
		return NKA_RETRY_DELAYED;
	return nka_is_admin(shadow, rq) ? nka_admin_retry_class(cmd) : nka_io_retry_class(cmd);
}

static struct nka_sectors passthrough_sectors(struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned int shift = ilog2(queue_logical_block_size(rq->q)) - SECTOR_SHIFT;
	enum nka_changes changes = nka_io_changes(&cmd->common);

	/* A command with that much data is taken for a Write. */
	if (opcode_is_overwritten(rq))
		changes = NKA_CHANGES_RANGE;
	else if (changes == NKA_CHANGES_RANGE && dwords_are_overwritten(rq))
		changes = NKA_CHANGES_ANYTHING;

	switch (changes) {
	case NKA_CHANGES_RANGE:
		return (struct nka_sectors) {
			min(le64_to_cpu(cmd->rw.slba), MAX_SECTORS >> shift) << shift,
			(le16_to_cpu(cmd->rw.length) + 1ULL) << shift,
		};
	case NKA_CHANGES_ANYTHING:
		return (struct nka_sectors) {
			.count = min(get_capacity(rq->q->disk) ?: LARGE_NAMESPACE, MAX_SECTORS),
			.guessed = true,
		};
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

/* At least as many as the block layer has split off before @bio. The parts share their vectors. */
static sector_t sectors_split_off(struct bio *bio)
{
	u64 bytes = bio->bi_iter.bi_bvec_done;
	unsigned int i;

	if (!bio_has_data(bio))
		return UINT_MAX >> SECTOR_SHIFT;
	for (i = 0; i < bio->bi_iter.bi_idx; i++)
		bytes += bio->bi_io_vec[i].bv_len;
	return DIV_ROUND_UP_ULL(bytes, SECTOR_SIZE);
}

static bool is_part_of_a_split(struct bio *bio)
{
	return nka_bio_chain_root(bio) != bio || bio_flagged(bio, BIO_CHAIN);
}

/* At least where the write ends that @bio was split off. The chain's root is its last part. */
static sector_t end_of_split(struct bio *bio)
{
	struct bio *root = nka_bio_chain_root(bio);
	sector_t count = READ_ONCE(root->bi_iter.bi_size) >> SECTOR_SHIFT;

	/* A part that has completed has lost its size, but it did fit the queue. */
	if (!count)
		count = bio_has_data(bio) ? queue_max_sectors(bdev_get_queue(bio->bi_bdev)) :
					    UINT_MAX >> SECTOR_SHIFT;
	/* A further split advances the root, and then shrinks it. The sum must not be too low. */
	smp_rmb();
	return READ_ONCE(root->bi_iter.bi_sector) + count;
}

/*
 * What holding the consecutive bios from @first to @last puts at risk of being overwritten.
 * That is their own sectors, unless they fail fast: if one part of a split write fails,
 * dm-multipath and md send the whole write again, with the parts that have long completed.
 */
struct nka_sectors nka_bios_sectors_at_risk(struct bio *first, struct bio *last)
{
	sector_t start = first->bi_iter.bi_sector, end = bio_end_sector(last);

	if (!nka_bio_sectors(first).count)
		return (struct nka_sectors) {};
	if (first->bi_opf & REQ_FAILFAST_TRANSPORT && is_part_of_a_split(first))
		start -= min(start, sectors_split_off(first));
	if (last->bi_opf & REQ_FAILFAST_TRANSPORT)
		end = max(end, end_of_split(last));
	return (struct nka_sectors) { start, end - start };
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
