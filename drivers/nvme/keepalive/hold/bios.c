// SPDX-License-Identifier: GPL-2.0
/* Takes the bios off a request, so that they can outlive it. */
#include "bios.h"
#include "host/compat.h"
#include "ns_head.h"

/* bio_chain_endio(), which is not exported */
static bio_end_io_t *chain_end_io;

void nka_bios_init(void)
{
	struct bio parent, child;

	bio_init(&parent, NULL, NULL, 0, REQ_OP_WRITE);
	bio_init(&child, NULL, NULL, 0, REQ_OP_WRITE);
	bio_chain(&child, &parent);
	chain_end_io = child.bi_end_io;
}

/* The bio that @bio was split off, which cannot end before @bio does; or else @bio itself. */
struct bio *nka_bio_chain_root(struct bio *bio)
{
	while (bio->bi_end_io == chain_end_io)
		bio = bio->bi_private;
	return bio;
}

static bool has_part_of(const struct bio_list *bios, struct bio *part)
{
	struct bio *root = nka_bio_chain_root(part);

	return nka_bio_chain_root(bios->head) == root || nka_bio_chain_root(bios->tail) == root;
}

/* Whether two runs of consecutive bios have parts of the same split write. */
bool nka_bios_share_a_write(const struct bio_list *a, const struct bio_list *b)
{
	return a->head && b->head && (has_part_of(a, b->head) || has_part_of(a, b->tail));
}

/* Request-based dm-multipath ends its original with this request, whatever became of the bios. */
bool nka_is_dm_request(struct request *rq)
{
	return !blk_rq_is_passthrough(rq) && rq->end_io && !(rq->rq_flags & RQF_FLUSH_SEQ);
}

/* Whether nvme-core reports a path error on it, rather than try again. */
bool nka_fails_fast(struct request *rq)
{
#ifdef NKA_HAVE_FAILUP
	if (nka_head_disk(rq))
		return rq->cmd_flags & (REQ_FAILFAST_DEV | REQ_FAILFAST_DRIVER);
#endif
	return blk_noretry_request(rq);
}

/* The block layer sends the next write to a zone as soon as this request ends. */
static bool orders_a_zone(struct request *rq)
{
	return blk_queue_is_zoned(rq->q) && blk_rq_bytes(rq) &&
	       (req_op(rq) == REQ_OP_WRITE || req_op(rq) == REQ_OP_WRITE_ZEROES);
}

bool nka_bios_can_take(struct request *rq)
{
	return rq->bio && !blk_rq_is_passthrough(rq) && !nka_is_dm_request(rq) &&
	       !orders_a_zone(rq);
}

/*
 * io.latency and io.cost charge a bio on each submission, and settle only in
 * bio_endio(). So a stand-in ends for it, as one that was never served.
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

/* Protection information stays attached, and the block layer does not generate it twice. */
void nka_bios_take(struct request *rq, struct bio_list *bios)
{
	struct bio *bio;

	__rq_for_each_bio(bio, rq) {
		settle_with_cgroup(bio);
		/* Teardown frees the queue that it would be polled on. */
		if (bio->bi_opf & REQ_POLLED) {
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
			bio_clear_polled(bio);
		}
		/* Its submitter is no longer there to be told to try again. */
		bio->bi_opf &= ~REQ_NOWAIT;
	}
	blk_steal_bios(bios, rq);
}
