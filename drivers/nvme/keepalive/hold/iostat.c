// SPDX-License-Identifier: GPL-2.0
/*
 * Shows held bios in their disk's statistics, as one write that is in flight until they end.
 *
 * bio_start_io_acct() would not do. It counts a write and its sectors, which the retry's
 * request does too unless the disk is a multipath device; and Linux 6.1 counts at the start.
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

void nka_iostat_end(struct gendisk *disk, const struct bio_list *bios, unsigned long held_at)
{
	const int group = op_stat_group(bio_op(bios->head));
	struct block_device *bdev = disk->part0;
	struct bio *bio;

	part_stat_lock();
	if (nka_disk_is_head(disk))
		part_stat_inc(bdev, ios[group]);
	/* Linux 6.1 counts no other sectors on a multipath device. */
	if (nka_disk_is_head(disk) && blk_queue_io_stat(disk->queue))
		bio_list_for_each(bio, bios)
			part_stat_add(bdev, sectors[group], bio_sectors(bio));
	part_stat_add(bdev, nsecs[group], jiffies_to_nsecs(jiffies - held_at));
	part_stat_local_dec(bdev, in_flight[WRITE]);
	part_stat_unlock();
}
