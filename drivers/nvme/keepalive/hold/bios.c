// SPDX-License-Identifier: GPL-2.0
/*
 * Takes the bios off a request, so that they can be held after the request has ended. Also tells
 * which requests allow that, and which bios are parts of the same split write.
 */
#include "bios.h"
#include "host/compat.h"
#include "ns_head.h"

/*
 * The address of bio_chain_endio(). That function is not exported, so nka_bios_init() finds the
 * address by chaining two dummy bios.
 */
static bio_end_io_t *chain_end_io;

void nka_bios_init(void)
{
	struct bio parent, child;

	bio_init(&parent, NULL, NULL, 0, REQ_OP_WRITE);
	bio_init(&child, NULL, NULL, 0, REQ_OP_WRITE);
	bio_chain(&child, &parent);
	chain_end_io = child.bi_end_io;
}

/*
 * Follows bio_chain() links from @bio to the original bio that it was split off. The result is safe
 * to use, because a parent cannot end before its child. Returns @bio if it has no parent.
 */
struct bio *nka_bio_chain_root(struct bio *bio)
{
	while (bio->bi_end_io == chain_end_io)
		bio = bio->bi_private;
	return bio;
}

/* Whether the first or the last bio of @bios belongs to the same split write as @part. */
static bool has_part_of(const struct bio_list *bios, struct bio *part)
{
	struct bio *root = nka_bio_chain_root(part);

	return nka_bio_chain_root(bios->head) == root || nka_bio_chain_root(bios->tail) == root;
}

/* Whether @a and @b, each a list of consecutive bios, contain parts of the same split write. */
bool nka_bios_share_a_write(const struct bio_list *a, const struct bio_list *b)
{
	return a->head && b->head && (has_part_of(a, b->head) || has_part_of(a, b->tail));
}

/*
 * Whether @rq is a clone from request-based dm-multipath, recognised by its rq->end_io. The bios of
 * such a request cannot be held alone: dm-multipath ends its original request as soon as @rq ends,
 * whatever has become of the bios.
 */
bool nka_is_dm_request(struct request *rq)
{
	return !blk_rq_is_passthrough(rq) && rq->end_io && !(rq->rq_flags & RQF_FLUSH_SEQ);
}

/* Whether nvme-core reports a path error on @rq to the submitter, instead of retrying @rq. */
bool nka_fails_fast(struct request *rq)
{
#ifdef NKA_HAVE_FAILUP
	if (nka_head_disk(rq))
		return rq->cmd_flags & (REQ_FAILFAST_DEV | REQ_FAILFAST_DRIVER);
#endif
	return blk_noretry_request(rq);
}

/*
 * Whether @rq is a write that keeps later writes to its zone waiting. The block layer sends the
 * zone's next write as soon as @rq ends. If only the bios of @rq were held, that next write would
 * overtake them.
 */
static bool orders_a_zone(struct request *rq)
{
	return blk_queue_is_zoned(rq->q) && blk_rq_bytes(rq) &&
	       (req_op(rq) == REQ_OP_WRITE || req_op(rq) == REQ_OP_WRITE_ZEROES);
}

/**
 * nka_bios_can_take() - check whether a request's bios can be held without the request
 * @rq: the request
 *
 * Context: Any context.
 * Return: false if @rq has no bio, is passthrough, comes from request-based dm-multipath or is a
 * write to a zone; otherwise true.
 */
bool nka_bios_can_take(struct request *rq)
{
	return rq->bio && !blk_rq_is_passthrough(rq) && !nka_is_dm_request(rq) &&
	       !orders_a_zone(rq);
}

/*
 * Releases what the io.latency and io.cost controllers have charged for @bio. These cgroup
 * controllers charge a bio each time it is submitted. They release the charge only in bio_endio(),
 * which a held bio does not reach for a long time. So move the charge to a stand-in bio, and end
 * the stand-in now. Its status, BLK_STS_AGAIN, marks the I/O as never served.
 */
static void settle_with_cgroup(struct bio *bio)
{
	struct bio stand_in;

	if (!bio_flagged(bio, BIO_QOS_THROTTLED) && !bio_flagged(bio, BIO_QOS_MERGED))
		return;
	bio_init(&stand_in, NULL, NULL, 0, bio->bi_opf & (REQ_META | REQ_SWAP));
	stand_in.bi_bdev = bio->bi_bdev;
	stand_in.bi_flags = bio->bi_flags & (BIT(BIO_QOS_THROTTLED) | BIT(BIO_QOS_MERGED));
	stand_in.bi_status = BLK_STS_AGAIN;
	bio->bi_flags &= ~stand_in.bi_flags;
	bio_clone_blkg_association(&stand_in, bio);
#ifdef CONFIG_BLK_CGROUP_IOCOST
	swap(stand_in.bi_iocost_cost, bio->bi_iocost_cost);
#endif
	bio_endio(&stand_in);
	bio_uninit(&stand_in);
}

/*
 * Moves the bios of @rq to @bios, and leaves @rq empty. Protection information stays attached to
 * each bio, and the block layer does not generate it again when the bio is resubmitted.
 */
void nka_bios_take(struct request *rq, struct bio_list *bios)
{
	struct bio *bio;

	__rq_for_each_bio(bio, rq) {
		settle_with_cgroup(bio);
		/* Stop polling for this bio, because a teardown frees the transport's queue. */
		if (bio->bi_opf & REQ_POLLED) {
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
			bio_clear_polled(bio);
		}
		/*
		 * Let a later submission of this bio block. The original submitting call has
		 * returned, so the submitter can no longer be told to try again.
		 */
		bio->bi_opf &= ~REQ_NOWAIT;
	}
	blk_steal_bios(bios, rq);
}
