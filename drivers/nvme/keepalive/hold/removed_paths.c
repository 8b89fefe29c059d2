// SPDX-License-Identifier: GPL-2.0
/* Keeps the disks of removed paths allocated for as long as a held bio can refer to them. */

/**
 * DOC: Keeping removed paths
 *
 * Ending a bio touches the disk in its bi_bdev, and the disk from whose bio_split pool it was
 * allocated. Ending one part of a split write also touches the disks of the parts that it is
 * chained to. Under native multipath, each of those disks can be any path, and the bios have no
 * reference to them. The other parts can even move to further paths after one part has been held.
 * So the module cannot tell which disks a held bio needs, and keeps every path that is removed:
 *
 * 1. The hook on del_gendisk() calls nka_keep_removed_path(), which takes a reference to the disk.
 * 2. The disk is kept for KEEP_JIFFIES. In that time, a part that is still in flight on another
 *    path can be lost and held.
 * 3. After KEEP_JIFFIES, the disk is still kept while the multipath device has a retry queue that
 *    was created before KEEP_JIFFIES ran out. The disk is also kept while the backlog (backlog.c)
 *    is not empty.
 *
 * Locking: the mutex removed_lock protects the list of kept disks. nka_hold_lock nests inside it.
 */
#include <linux/slab.h>

#include "backlog.h"
#include "removed_paths.h"

/* The least time for which a removed path is kept: twice nvme-core's default io_timeout */
#define KEEP_JIFFIES	(60 * HZ)

/**
 * struct removed_path - the disk of a path that has been removed from a multipath device
 * @node: in removed_paths
 * @disk: the path's disk, with a reference
 * @head_disk: the multipath device. The pointer is only compared, so it has no reference.
 * @kept_until: the end of the fixed time for which @disk is kept, in jiffies
 */
struct removed_path {
	struct list_head node;
	struct gendisk *disk;
	const struct gendisk *head_disk;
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

/*
 * Drops the references to the kept disks that are no longer needed, or to every kept disk if @all
 * is set. Returns true if any disk is still kept.
 */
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

/**
 * nka_keep_removed_path() - keep a removed path's disk until no held bio can refer to it
 * @disk: the path's disk, for which del_gendisk() has just returned
 * @head_disk: the multipath device that the path belonged to
 *
 * Context: Process context. May sleep. Takes removed_lock.
 */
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

/* Drops every kept disk. Call this only when nothing is held and the hooks have been removed. */
void nka_removed_paths_exit(void)
{
	cancel_delayed_work_sync(&drop_work);
	drop_removed_paths(true);
}
