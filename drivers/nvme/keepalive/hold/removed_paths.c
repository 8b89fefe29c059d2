// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps the disks of removed paths for as long as a held bio can lead to them.
 *
 * Ending a bio touches the disk in its bi_bdev, and the disk whose bio_split pool it came from.
 * For one part of a split write it also touches those of the parts that it is chained to. Under
 * native multipath each of these can be any path, nothing has a reference to them, and the other
 * parts can go on to further paths after this part has been held. So every path that is removed
 * is kept: first for a fixed time, in which a part that is still in flight elsewhere can be
 * lost, and then until the records of its namespace from that time have ended.
 */
#include <linux/slab.h>

#include "backlog.h"
#include "removed_paths.h"

/* Twice nvme-core's default io_timeout */
#define KEEP_JIFFIES	(60 * HZ)

struct removed_path {
	struct list_head node;
	struct gendisk *disk;
	const struct gendisk *head_disk;	/* only compared */
	unsigned long kept_until;
};

static DEFINE_MUTEX(removed_lock);
static LIST_HEAD(removed_paths);

static bool is_still_needed(const struct removed_path *path)
{
	struct nka_retry_queue *queue;

	guard(nka_hold)();
	queue = nka_retry_queue_find(path->head_disk);
	return time_before(jiffies, path->kept_until) || !nka_backlog_is_empty() ||
	       (queue && time_before(queue->created, path->kept_until));
}

/* Returns whether any path is left. */
static bool drop_removed_paths(bool all)
{
	struct removed_path *path, *next;
	LIST_HEAD(unneeded);
	bool any_left;

	mutex_lock(&removed_lock);
	list_for_each_entry_safe(path, next, &removed_paths, node)
		if (all || !is_still_needed(path))
			list_move(&path->node, &unneeded);
	any_left = !list_empty(&removed_paths);
	mutex_unlock(&removed_lock);

	list_for_each_entry_safe(path, next, &unneeded, node) {
		put_device(disk_to_dev(path->disk));
		kfree(path);
	}
	return any_left;
}

static void drop_unneeded_paths(struct work_struct *work)
{
	if (drop_removed_paths(false))
		queue_delayed_work(nka_hold_wq, to_delayed_work(work), KEEP_JIFFIES);
}

static DECLARE_DELAYED_WORK(drop_work, drop_unneeded_paths);

/* After del_gendisk() of a path of the multipath device @head_disk. */
void nka_keep_removed_path(struct gendisk *disk, const struct gendisk *head_disk)
{
	struct removed_path *path = kmalloc(sizeof(*path), GFP_NOIO | __GFP_NOFAIL);

	get_device(disk_to_dev(disk));
	path->disk = disk;
	path->head_disk = head_disk;
	path->kept_until = jiffies + KEEP_JIFFIES;
	mutex_lock(&removed_lock);
	list_add_tail(&path->node, &removed_paths);
	mutex_unlock(&removed_lock);
	queue_delayed_work(nka_hold_wq, &drop_work, KEEP_JIFFIES);
}

/* Once nothing is held, and the hooks have gone. */
void nka_removed_paths_exit(void)
{
	cancel_delayed_work_sync(&drop_work);
	drop_removed_paths(true);
}
