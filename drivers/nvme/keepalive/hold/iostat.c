// SPDX-License-Identifier: GPL-2.0
/*
 * Shows the held bios of a record in their disk's I/O statistics, as one write that is in flight
 * until they end.
 *
 * bio_start_io_acct() cannot be used, because the write and its sectors would then be added to the
 * disk's totals (on Linux 6.1, as soon as the hold begins). Unless the disk is a multipath device,
 * the retry's own request is added to the same totals, so the write would be counted twice.
 */
#include <linux/part_stat.h>

#include "iostat.h"
#include "ns_head.h"

void nka_iostat_start(struct gendisk *disk)
{
	part_stat_lock();
	part_stat_local_inc(disk->part0, in_flight[WRITE]);
	part_stat_unlock();
}

/*
 * Ends what nka_iostat_start() began, and adds the time since @held_at to the disk's latency. On a
 * multipath device, also counts one completed write, because the retry goes straight to a path and
 * bypasses that device. On any other disk, the block layer counts the retry.
 */
void nka_iostat_end(struct gendisk *disk, const struct bio_list *bios, unsigned long held_at)
{
	const int group = op_stat_group(bio_op(bios->head));
	struct block_device *bdev = disk->part0;
	struct bio *bio;

	part_stat_lock();
	if (nka_disk_is_head(disk))
		part_stat_inc(bdev, ios[group]);
	/* Count the sectors only if the device counts them for other I/O. Linux 6.1 does not. */
	if (nka_disk_is_head(disk) && blk_queue_io_stat(disk->queue))
		bio_list_for_each(bio, bios)
			part_stat_add(bdev, sectors[group], bio_sectors(bio));
	part_stat_add(bdev, nsecs[group], jiffies_to_nsecs(jiffies - held_at));
	part_stat_local_dec(bdev, in_flight[WRITE]);
	part_stat_unlock();
}
