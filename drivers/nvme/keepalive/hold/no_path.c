// SPDX-License-Identifier: GPL-2.0
/*
 * Asks nvme-core whether a held write that has no path should wait or fail.
 *
 * The answer depends on fast_io_fail_tmo, ctrl_loss_tmo, delayed_removal_secs and the Asymmetric
 * Namespace Access (ANA) states, and differs between kernels. The write itself cannot be left to
 * nvme-core, which would send it down the first path to come back, without verifying the namespace.
 * So a "test read" of one block is submitted to the disk instead. The write waits for as long as
 * nvme-core queues the test read. If nvme-core fails the test read, the write fails too, unless
 * waits_for_reconnect() makes an exception.
 */
#include <linux/sizes.h>

#include "no_path.h"

/* The largest logical block size that the block layer supports */
#define BUFFER_BYTES	SZ_64K
/* The pause before the next test read, after a test read that did not fail */
#define PAUSE_JIFFIES	(HZ / 10)

/* All test reads share this buffer, because their data is never used. */
static struct page *buffer;

static void test_read_done(struct bio *bio)
{
	struct nka_retry_queue *queue = container_of(bio, struct nka_retry_queue, test_read.bio);
	struct nka_test_read *read = &queue->test_read;
	/* BLK_STS_AGAIN only means a frozen or full queue, not that nvme-core fails such I/O. */
	bool failed = bio->bi_status && bio->bi_status != BLK_STS_AGAIN;

	bio_uninit(bio);
	guard(nka_hold)();
	read->in_flight = false;
	read->failed = failed;
	read->failure_seen = false;
	read->not_before = failed ? 0 : jiffies + PAUSE_JIFFIES;
	nka_retry_queue_kick(queue);
	nka_retry_queue_put(queue);
}

static void send_test_read(struct nka_retry_queue *queue)
{
	struct nka_test_read *read = &queue->test_read;
	struct gendisk *disk = queue->disk;

	/* REQ_NOWAIT keeps a freeze or a lack of tags from blocking queue->work. */
	bio_init(&read->bio, disk->part0, &read->vec, 1, REQ_OP_READ | REQ_NOWAIT | REQ_NOMERGE);
	__bio_add_page(&read->bio, buffer,
		       min_t(unsigned int, queue_logical_block_size(disk->queue), BUFFER_BYTES), 0);
	read->bio.bi_end_io = test_read_done;
	submit_bio_noacct(&read->bio);
}

/**
 * nka_core_fails_io() - check whether nvme-core fails I/O to a disk that has no usable path
 * @queue: the disk's retry queue
 *
 * Finds out by sending a "test read" of one block to the disk. The read's completion kicks
 * queue->work, which then calls this function again for the result. No read is sent if a failure is
 * already known, if a read is in flight, or if the pause after the previous read is not over.
 *
 * Context: queue->work. Takes nka_hold_lock, and does not wait for the read.
 * Return: true if nvme-core has failed the test read, and otherwise false.
 */
bool nka_core_fails_io(struct nka_retry_queue *queue)
{
	struct nka_test_read *read = &queue->test_read;

	scoped_guard(nka_hold) {
		if (read->failed) {
			read->failure_seen = true;
			return true;
		}
		if (read->in_flight || (read->not_before && time_before(jiffies, read->not_before)))
			return false;
		read->in_flight = true;
		queue->users++;
	}
	send_test_read(queue);
	return false;
}

/*
 * Discards the failure of the last test read, so that the next nka_core_fails_io() sends a new
 * read. A failure that nka_core_fails_io() has not yet reported is kept, unless @even_if_unseen.
 */
void nka_core_answer_expire(struct nka_retry_queue *queue, bool even_if_unseen)
{
	guard(nka_hold)();
	if (even_if_unseen || queue->test_read.failure_seen)
		queue->test_read.failed = false;
}

int nka_no_path_init(void)
{
	buffer = alloc_pages(GFP_KERNEL | __GFP_COMP, get_order(BUFFER_BYTES));
	return buffer ? 0 : -ENOMEM;
}

void nka_no_path_exit(void)
{
	if (buffer)
		__free_pages(buffer, get_order(BUFFER_BYTES));
}
