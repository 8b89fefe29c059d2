// SPDX-License-Identifier: GPL-2.0
/* Fails or restarts other I/O that a held command would leave stuck in a multipath device. */
#include "blocked_io.h"
#include "ns_head.h"

static bool extent_fails_fast(struct nka_extent *extent, void *unused)
{
	struct nka_record *record = nka_record_of_extent(extent);

	return !record->rq && record->disposition == NKA_FAIL_FAST;
}

/*
 * @bio is queued in a multipath device. Returns whether @bio is fail-fast and is for a partition
 * that has a held fail-fast write. bi_bdev still names the partition, because
 * nvme_ns_head_submit_bio() changes bi_bdev only when it finds a path.
 */
static bool fails_fast_in_held_partition(struct bio *bio, void *data)
{
	struct nka_sectors partition = {
		get_start_sect(bio->bi_bdev), bdev_nr_sectors(bio->bi_bdev)
	};
	struct nka_retry_queue *queue = data;

	return bio->bi_opf & REQ_FAILFAST_TRANSPORT &&
	       nka_hold_locked(nka_extent_find(queue->base, partition, extent_fails_fast, NULL));
}

/**
 * nka_kick_blocked_io() - fail or restart other I/O that is stuck because of a queue's records
 * @queue: the retry queue
 *
 * A multipath device queues even fail-fast bios while it has no path. On the stock driver, md would
 * have got an error for the write that is now held, and would have sent no more I/O to the device.
 * So this function fails the queued fail-fast bios for each partition that has a held fail-fast
 * write.
 *
 * Held passthrough blocks other I/O in another way: see nka_head_kick_blocked_io().
 *
 * Context: queue->work. Takes nka_hold_lock.
 * Return: true if the call has to be repeated later, because @queue still holds passthrough, or
 * still holds fail-fast bios of a multipath device.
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
		nka_head_take_queued(head, fails_fast_in_held_partition, queue, &unsent);
	if (passthrough)
		nka_head_kick_blocked_io(head);
	nka_disk_exit(queue->disk);

	while ((bio = bio_list_pop(&unsent))) {
		bio->bi_status = BLK_STS_TRANSPORT;
		bio_endio(bio);
	}
	return true;
}
