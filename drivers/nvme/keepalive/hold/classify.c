// SPDX-License-Identifier: GPL-2.0
/*
 * Works out whether a request may be repeated (its retry class, by section 9.6.3.2 of the NVMe Base
 * Specification), and which sectors it can change.
 */
#include <linux/nvme-tcp.h>

#include "bios.h"
#include "classify.h"
#include "host/admin_submit.h"
#include "host/shadow.h"

/* More sectors than any real namespace has, yet safe to add to nka_overlap_base() in a u64 */
#define MAX_SECTORS		BIT_ULL(61)
/*
 * The size in sectors (512 TiB) to assume for a namespace whose removal has set its capacity to 0
 */
#define LARGE_NAMESPACE		BIT_ULL(40)

/*
 * Whether @rq is passthrough with data for the controller. NVMe/TCP may have overwritten the
 * command of such a request: if the data does not fit in the command capsule, the transport builds
 * the header of the data PDU (protocol data unit) in the same memory.
 *
 * Linux 6.1 overwrites the first dwords, which have the opcode and the NSID. Later kernels
 * overwrite CDW10 to CDW15, which have the starting block (SLBA) and the length (NLB). In either
 * case the command cannot be sent again.
 */
static bool sends_data(struct request *rq)
{
	return req_op(rq) == REQ_OP_DRV_OUT && blk_rq_bytes(rq);
}

/*
 * Whether NVMe/TCP has overwritten the start of an I/O command, as on Linux 6.1. nvme-core checked
 * the command's NSID at submission, so a wrong NSID shows that this has happened.
 */
static bool opcode_is_overwritten(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	return sends_data(rq) && le32_to_cpu(nvme_req(rq)->cmd->common.nsid) != ns->head->ns_id;
}

/*
 * Whether NVMe/TCP has overwritten CDW10 to CDW15, as kernels after Linux 6.1 do. Those dwords then
 * look like the header of a data PDU with this command's ID.
 */
static bool dwords_are_overwritten(struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;
	const struct nvme_tcp_data_pdu *pdu = (const void *)(cmd + 1) - sizeof(*pdu);

	return sends_data(rq) && pdu->hdr.type == nvme_tcp_h2c_data &&
	       pdu->hdr.hlen == sizeof(*pdu) && pdu->command_id == cmd->command_id;
}

/*
 * Whether NVMe/TCP may have overwritten the NVMe command of @rq, as sends_data() explains. An admin
 * command counts as overwritten whenever its data is too large for the command capsule.
 */
static bool may_be_overwritten(struct request *rq)
{
	if (!rq->q->queuedata)
		return sends_data(rq) && blk_rq_bytes(rq) > NVME_TCP_ADMIN_CCSZ;
	return opcode_is_overwritten(rq) || dwords_are_overwritten(rq);
}

/**
 * nka_request_class() - find out whether and when a lost request may be repeated
 * @shadow: the shadow of the request's controller
 * @rq: the request, whose NVMe command nvme-core has set up
 *
 * Context: Any context.
 * Return: the request's class by section 9.6.3.2. The module's own commands are always
 * NKA_RETRY_UNRESTRICTED. Passthrough whose command NVMe/TCP may have overwritten is
 * NKA_RETRY_STATE_DEPENDENT.
 */
enum nka_retry_class nka_request_class(struct nka_shadow *shadow, struct request *rq)
{
	const struct nvme_common_command *cmd = &nvme_req(rq)->cmd->common;

	if (nka_is_own_request(rq) || req_op(rq) == REQ_OP_READ || req_op(rq) == REQ_OP_FLUSH)
		return NKA_RETRY_UNRESTRICTED;
	if (req_op(rq) == REQ_OP_ZONE_APPEND || may_be_overwritten(rq))
		return NKA_RETRY_STATE_DEPENDENT;
	/* Every other block layer operation, such as a discard, is as safe to repeat as a write. */
	if (!blk_rq_is_passthrough(rq))
		return NKA_RETRY_DELAYED;
	return nka_is_admin(shadow, rq) ? nka_admin_retry_class(cmd) : nka_io_retry_class(cmd);
}

static struct nka_sectors passthrough_sectors(struct request *rq)
{
	const struct nvme_command *cmd = nvme_req(rq)->cmd;
	unsigned int shift = ilog2(queue_logical_block_size(rq->q)) - SECTOR_SHIFT;
	enum nka_changes changes = nka_io_changes(&cmd->common);

	/*
	 * NVMe/TCP may have overwritten part of the command: see sends_data(). If the opcode is
	 * overwritten, assume a Write, because the command had too much data for its capsule. If
	 * SLBA and NLB are overwritten, the command may have changed any block.
	 */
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

/*
 * Returns the sectors of @bio, or an empty range in a zoned namespace. Overlaps are not tracked
 * there: a block of a zone cannot be written twice, and the zone itself orders its writes.
 */
struct nka_sectors nka_bio_sectors(struct bio *bio)
{
	if (bdev_is_zoned(bio->bi_bdev))
		return (struct nka_sectors) {};
	return (struct nka_sectors) { bio->bi_iter.bi_sector, bio_sectors(bio) };
}

/*
 * @bio is one part of a write that was split. Returns an upper bound on how many sectors of that
 * write come before @bio. All the parts share one bi_io_vec array, so the offset of @bio in the
 * array gives the bound. A bio without data has no such array, so the bound is then the largest
 * size that a bio can have.
 */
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

/*
 * Returns an upper bound on the end sector of the original write that @bio is part of. A split
 * takes sectors off the front of a bio, so the original bio, which nka_bio_chain_root() returns, is
 * left as the write's last part.
 */
static sector_t end_of_split(struct bio *bio)
{
	struct bio *root = nka_bio_chain_root(bio);
	sector_t count = READ_ONCE(root->bi_iter.bi_size) >> SECTOR_SHIFT;

	/*
	 * If the request that carried @root has completed, the bi_size of @root is 0. Use the
	 * largest size that @root can have had.
	 */
	if (!count)
		count = bio_has_data(bio) ? queue_max_sectors(bdev_get_queue(bio->bi_bdev)) :
					    UINT_MAX >> SECTOR_SHIFT;
	/*
	 * Read bi_size before bi_sector. A concurrent split of the root first advances bi_sector
	 * and then reduces bi_size, so in this order the sum can be too high but never too low.
	 */
	smp_rmb();
	return READ_ONCE(root->bi_iter.bi_sector) + count;
}

/*
 * The consecutive bios from @first to @last are being held. Returns the sectors that may be written
 * again as a result. Normally these are the bios' own sectors. For fail-fast bios, the range grows
 * to cover the whole of a split write. If one part of such a write fails, dm-multipath and md send
 * the whole write again, including the parts that completed long ago.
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

/*
 * Returns the sectors that @rq can change. The range is empty for an admin command, for a request
 * that writes nothing, and in a zoned namespace. For a discard of several ranges, the result
 * includes the gaps between them.
 */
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
