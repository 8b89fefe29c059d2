// SPDX-License-Identifier: GPL-2.0
/* Keeps other I/O from being stuck in a multipath device because of what is held. */
#include "blocked_io.h"
#include "ns_head.h"

static bool extent_fails_fast(struct nka_extent *extent, void *unused)
{
	struct nka_record *record = nka_record_of_extent(extent);

	return !record->rq && record->disposition == NKA_FAIL_FAST;
}

/* nvme_ns_head_submit_bio() has left the partition in bi_bdev. */
static bool fails_fast_beside_held(struct bio *bio, void *data)
{
	struct nka_sectors partition = {
		get_start_sect(bio->bi_bdev), bdev_nr_sectors(bio->bi_bdev)
	};
	struct nka_retry_queue *queue = data;

	return bio->bi_opf & REQ_FAILFAST_TRANSPORT &&
	       nka_hold_locked(nka_extent_find(queue->base, partition, extent_fails_fast, NULL));
}

/**
 * nka_kick_blocked_io() - fail or restart I/O that a queue's records keep from going on
 * @queue: the queue
 *
 * A multipath device queues even fail-fast bios while it has no path. On the stock driver,
 * md would have learnt of the loss from the write that is now held, and sent no more. So
 * such bios are failed, if they are for the partition of a held fail-fast write.
 *
 * Context: queue->work.
 * Return: whether this has to be repeated.
 */
bool nka_kick_blocked_io(struct nka_retry_queue *queue)
{
	struct bio_list unsent = BIO_EMPTY_LIST;
	bool fail_fast, passthrough;
	struct nvme_ns_head *head;
	struct bio *bio;

	if (!queue->disk)
		return false;
	scoped_guard(nka_hold) {
		fail_fast = queue->nr_fail_fast && nka_disk_is_head(queue->disk);
		passthrough = queue->nr_passthrough;
	}
	head = fail_fast || passthrough ? nka_disk_enter(queue->disk) : NULL;
	if (!head)
		return fail_fast || passthrough;

	if (fail_fast)
		nka_head_take_queued(head, fails_fast_beside_held, queue, &unsent);
	if (passthrough)
		nka_head_kick_blocked_io(head);
	nka_disk_exit(queue->disk);

	while ((bio = bio_list_pop(&unsent))) {
		bio->bi_status = BLK_STS_TRANSPORT;
		bio_endio(bio);
	}
	return true;
}
