// SPDX-License-Identifier: GPL-2.0
/*
 * Asks nvme-core whether a write that has no path waits or fails.
 *
 * The answer depends on fast_io_fail_tmo, ctrl_loss_tmo, delayed_removal_secs and ANA, and
 * differs between kernels. The write itself cannot be left to nvme-core, which would send it
 * down the first path to come back. So a read of one block stands in for it: the write waits
 * for as long as nvme-core queues the read, and fails if nvme-core fails the read.
 */
#include <linux/sizes.h>

#include "no_path.h"

/* The largest logical block that the block layer takes */
#define BUFFER_BYTES	SZ_64K
#define PAUSE_JIFFIES	(HZ / 10)

/* Shared by all test reads, since nobody looks at the data. */
static struct page *buffer;

static void test_read_done(struct bio *bio)
{
	struct nka_retry_queue *queue = container_of(bio, struct nka_retry_queue, test_read.bio);
	struct nka_test_read *read = &queue->test_read;
	/* A frozen or full queue says nothing about the policy. */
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
 * nka_core_fails_io() - whether nvme-core fails I/O to a disk that has no usable path
 * @queue: the disk's retry queue
 *
 * Context: queue->work.
 * Return: false until nvme-core has answered. The answer kicks @queue.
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

/* The next nka_core_fails_io() asks again, rather than repeat a failure. */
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
