// SPDX-License-Identifier: GPL-2.0
/*
 * Chooses the path for an attempt. Whether a write without a path waits or fails is not
 * decided here: no_path.c asks nvme-core.
 */
#include "ns_head.h"
#include "ns_verify.h"
#include "paths.h"

/* For this long after a path error, any other path is preferred. */
#define AVOID_JIFFIES	HZ

/* One look at each path of a disk */
struct path_search {
	struct nka_retry_queue *queue;
	const struct gendisk *except;
	bool below_head;		/* ANA applies, and the namespace can outlive a path */
	bool has_request;		/* no new request is needed, so a freeze is no obstacle */
	bool may_ask;
	unsigned int nr_paths;
	enum nka_path_state state;	/* the best so far */
	struct nka_path path;		/* with NKA_PATH_READY */
	unsigned long cost;		/* of that path */
};

static bool is_frozen(struct gendisk *disk)
{
	return percpu_ref_is_dying(&disk->queue->q_usage_counter);
}

void nka_path_put(struct nka_path *path)
{
	put_device(disk_to_dev(path->disk));
	nka_shadow_put(path->shadow);
}

/* For a new request. Any context. */
bool nka_path_still_ready(const struct nka_path *path)
{
	return READ_ONCE(path->shadow->ctrl->state) == NVME_CTRL_LIVE &&
	       READ_ONCE(path->shadow->ns_generation) == path->generation &&
	       time_before(jiffies, path->expires) && get_capacity(path->disk) &&
	       !is_frozen(path->disk);
}

static enum nka_path_state path_state(struct path_search *search, struct nvme_ns *ns,
				      struct nka_path *path)
{
	enum nvme_ctrl_state state = READ_ONCE(ns->ctrl->state);
	enum nka_ns_match match;
	bool accessible;

	/* nvme_ns_remove() begins with the capacity, and may then wait for a held write. */
	if (!get_capacity(ns->disk) || nka_ctrl_deleting(ns->ctrl))
		return search->below_head ? NKA_PATH_NONE : NKA_PATH_GONE;
	/* A reconnect that waits for a held request has all its queues connected. */
	if (state != NVME_CTRL_LIVE &&
	    !(search->has_request && path->shadow && READ_ONCE(path->shadow->draining)))
		return NKA_PATH_RECONNECTING;
	accessible = !search->below_head || nka_ana_accessible(ns);
	/* A held request can block the scan that would remove its path, so ask anyway. */
	if (!accessible && !(search->has_request && path->shadow))
		return NKA_PATH_NONE;
	if (!search->has_request && is_frozen(ns->disk))
		return NKA_PATH_FROZEN;
	/* The module would not see what became of an attempt on that controller. */
	if (!path->shadow)
		return NKA_PATH_UNVERIFIED;

	match = nka_ns_verify(search->queue, ns, search->may_ask, path);
	if (match == NKA_NS_DIFFERENT)
		return NKA_PATH_GONE;
	if (!accessible)
		return NKA_PATH_NONE;
	if (match == NKA_NS_SAME)
		return NKA_PATH_READY;
	return match == NKA_NS_ASKED ? NKA_PATH_VERIFYING : NKA_PATH_UNVERIFIED;
}

/* Optimized paths cost least. Paths that have just failed cost most, and so take turns. */
static unsigned long path_cost(struct nvme_ns *ns, struct nka_shadow *shadow)
{
	unsigned long failed_at = READ_ONCE(shadow->path_error_at);

	if (failed_at && time_before(jiffies, failed_at + AVOID_JIFFIES))
		return failed_at;
	return !nka_ana_optimized(ns);
}

static void consider_path(struct nvme_ns *ns, void *data)
{
	struct path_search *search = data;
	struct nka_retry_queue *queue = search->queue;
	struct nka_path path = { .disk = ns->disk };
	enum nka_path_state state;

	if (ns->disk == search->except)
		return;
	queue->admin_timeout = max(queue->admin_timeout, nka_admin_timeout(ns->ctrl));
	path.shadow = nka_shadow_get(ns->ctrl);
	/* Before the controller's state; pairs with nka_shadow_namespaces_may_change(). */
	path.generation = path.shadow ? smp_load_acquire(&path.shadow->ns_generation) : 0;
	get_device(disk_to_dev(path.disk));

	state = path_state(search, ns, &path);
	if (state == NKA_PATH_READY &&
	    (!search->path.disk || path_cost(ns, path.shadow) < search->cost)) {
		search->cost = path_cost(ns, path.shadow);
		swap(search->path, path);
	}
	search->state = max(search->state, state);
	search->nr_paths++;
	if (path.disk)
		nka_path_put(&path);
}

static enum nka_path_state search_paths(struct path_search *search, struct gendisk *disk,
					bool with_siblings, struct nka_path *path)
{
	struct nvme_ns_head *head;

	/* A multipath device loses its capacity to a format that the kernel cannot use. */
	if (!get_capacity(disk) || test_bit(GD_DEAD, &disk->state))
		return NKA_PATH_GONE;
	head = nka_disk_enter(disk);
	if (!head)
		return NKA_PATH_FROZEN;

	search->below_head = nka_disk_is_head(disk);
	if (search->below_head || with_siblings) {
		/* No Identify is sent while any path is ready without. */
		nka_head_visit_paths(head, consider_path, search);
		search->may_ask = search->state >= NKA_PATH_UNVERIFIED && !search->path.disk;
		if (search->may_ask)
			nka_head_visit_paths(head, consider_path, search);
	} else {
		search->may_ask = true;
		consider_path(disk->private_data, search);
	}
	nka_disk_exit(disk);

	*path = search->path;
	if (search->nr_paths)
		return search->state;
	/*
	 * nvme-core may queue I/O for delayed_removal_secs after its last path has gone. But if
	 * a held request is on that path, waiting would keep that time from ever beginning.
	 */
	return search->except ? NKA_PATH_GONE : NKA_PATH_NONE;
}

/**
 * nka_path_choose() - find a path for a new request
 * @queue: the queue whose namespace the path has to name
 * @disk: a multipath device, or else the only path to consider; the caller has a reference
 * @except: a path of the multipath device to leave out, or NULL
 * @path: set if the result is NKA_PATH_READY
 *
 * Context: queue->work. May sleep, but does not wait for a controller.
 * Return: the state of the best path.
 */
enum nka_path_state nka_path_choose(struct nka_retry_queue *queue, struct gendisk *disk,
				    const struct gendisk *except, struct nka_path *path)
{
	struct path_search search = { .queue = queue, .except = except };

	return search_paths(&search, disk, false, path);
}

/* The same among all controllers' disks of @disk's namespace, also without native multipath. */
enum nka_path_state nka_path_choose_any(struct nka_retry_queue *queue, struct gendisk *disk,
					struct nka_path *path)
{
	struct path_search search = { .queue = queue };

	return search_paths(&search, disk, true, path);
}

/* The same for sending a held request again, on the path that it has a tag for. */
enum nka_path_state nka_path_of_request(struct nka_retry_queue *queue, struct request *rq,
					struct nka_path *path)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct path_search search = {
		.queue = queue,
		.below_head = nka_head_disk(rq),
		.has_request = true,
		.may_ask = true,
	};

	/* Whatever becomes of the multipath device, this removal waits for the request. */
	if (!get_capacity(ns->disk) || nka_ctrl_deleting(ns->ctrl))
		return NKA_PATH_GONE;
	consider_path(ns, &search);
	*path = search.path;
	return search.state;
}

/* Whether a reconnect, a freeze or a removal is waiting for the request, and will go on waiting. */
bool nka_request_is_being_drained(struct request *rq)
{
	struct nvme_ctrl *ctrl = nvme_req(rq)->ctrl;
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool draining = shadow && READ_ONCE(shadow->draining);

	nka_shadow_put(shadow);
	return draining ||
	       (is_frozen(rq->q->disk) && READ_ONCE(ctrl->state) != NVME_CTRL_CONNECTING);
}
