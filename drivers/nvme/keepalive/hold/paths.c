// SPDX-License-Identifier: GPL-2.0
/*
 * Chooses the path for an attempt at a held command. A path is one controller's disk for the
 * namespace. It has to be live, accessible by its Asymmetric Namespace Access (ANA) state, and
 * verified by ns_verify.c. If there is no such path, no_path.c asks nvme-core whether the command
 * should wait or fail.
 */
#include "ns_head.h"
#include "ns_verify.h"
#include "paths.h"

/* After an attempt has met a path error, other paths are preferred to that path for this long. */
#define AVOID_JIFFIES	HZ

/**
 * struct path_search - the state of a search for the best path of a disk
 * @queue: the retry queue whose namespace the path has to name
 * @except: a path to leave out, or NULL
 * @below_head: the paths are used through a native multipath device. So their ANA states apply, and
 *     the removal of one path does not mean that the namespace has gone.
 * @has_request: the search is for a held request, on the path where that request has its tag. No
 *     new request is needed, so a frozen queue is no obstacle
 * @may_identify: an Identify may be sent to verify a path
 * @nr_paths: how many times a path has been considered
 * @state: the best state of any path so far
 * @path: the best ready path so far, with references; path.disk is NULL if there is none
 * @cost: the path_cost() of @path
 */
struct path_search {
	struct nka_retry_queue *queue;
	const struct gendisk *except;
	bool below_head;
	bool has_request;
	bool may_identify;
	unsigned int nr_paths;
	enum nka_path_state state;
	struct nka_path path;
	unsigned long cost;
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

/* Whether @path, which was ready when chosen, can still take a new request. Runs in any context. */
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

	/*
	 * Recognise a removal by the capacity. nvme_ns_remove() sets it to 0 at the start, and may
	 * then wait for a held write before it marks the disk as dead.
	 */
	if (!get_capacity(ns->disk) || nka_ctrl_deleting(ns->ctrl))
		return search->below_head ? NKA_PATH_NONE : NKA_PATH_GONE;
	/*
	 * A controller that is not live takes no attempt, with one exception. If its reconnect is
	 * waiting for the held requests to end (shadow->draining), all its queues are already
	 * connected. A request that is held on that controller can then be requeued.
	 */
	if (state != NVME_CTRL_LIVE &&
	    !(search->has_request && path->shadow && READ_ONCE(path->shadow->draining)))
		return NKA_PATH_RECONNECTING;
	accessible = !search->below_head || nka_ana_accessible(ns);
	/*
	 * An inaccessible path cannot take an attempt. But if the request is held on this path,
	 * still verify the namespace, to learn whether it has gone. nvme-core may not find that out
	 * itself, because the held request can block its scan.
	 */
	if (!accessible && !(search->has_request && path->shadow))
		return NKA_PATH_NONE;
	if (!search->has_request && is_frozen(ns->disk))
		return NKA_PATH_FROZEN;
	/*
	 * Do not use a controller that has no shadow, because the hooks would not see the outcome
	 * of an attempt on it.
	 */
	if (!path->shadow)
		return NKA_PATH_UNVERIFIED;

	match = nka_ns_verify(search->queue, ns, search->may_identify, path);
	if (match == NKA_NS_DIFFERENT)
		return NKA_PATH_GONE;
	if (!accessible)
		return NKA_PATH_NONE;
	if (match == NKA_NS_SAME)
		return NKA_PATH_READY;
	return match == NKA_NS_PENDING ? NKA_PATH_VERIFYING : NKA_PATH_UNVERIFIED;
}

/*
 * Returns the cost of a ready path. The path with the lowest cost is chosen. An ANA optimized path
 * costs 0, and any other path 1. But if a path has had a path error within AVOID_JIFFIES, its cost
 * is the jiffies value of that error, which is far higher. So if all paths have failed recently,
 * the path with the oldest error is chosen, and the paths take turns.
 */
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
	/*
	 * Read the generation before path_state() reads the controller's state, so that a reconnect
	 * between the two reads leaves path.generation out of date, and the path is verified again.
	 * Pairs with nka_shadow_namespaces_may_change().
	 */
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

/*
 * Finds the best path of @disk. For a multipath device, or if @with_siblings is set, every path of
 * the namespace is considered. Otherwise @disk itself is the only path.
 */
static enum nka_path_state search_paths(struct path_search *search, struct gendisk *disk,
					bool with_siblings, struct nka_path *path)
{
	struct nvme_ns_head *head;

	/*
	 * A disk without capacity counts as gone. That applies to a multipath device too, whose
	 * capacity is 0 if the namespace has been given a format that the kernel cannot use.
	 */
	if (!get_capacity(disk) || test_bit(GD_DEAD, &disk->state))
		return NKA_PATH_GONE;
	head = nka_disk_enter(disk);
	if (!head)
		return NKA_PATH_FROZEN;

	search->below_head = nka_disk_is_head(disk);
	if (search->below_head || with_siblings) {
		/*
		 * First look for a path that is ready without a new Identify. Only if there is
		 * none, go through the paths again and let them send Identify commands.
		 */
		nka_head_visit_paths(head, consider_path, search);
		search->may_identify = search->state >= NKA_PATH_UNVERIFIED && !search->path.disk;
		if (search->may_identify)
			nka_head_visit_paths(head, consider_path, search);
	} else {
		search->may_identify = true;
		consider_path(disk->private_data, search);
	}
	nka_disk_exit(disk);

	*path = search->path;
	if (search->nr_paths)
		return search->state;
	/*
	 * No path was found. Normally the command may still wait, because nvme-core can queue I/O
	 * for delayed_removal_secs after the last path has gone. But if search->except is set, the
	 * command's request is held on that path, and the path's removal waits for the request.
	 * delayed_removal_secs would then never begin, so report the namespace as gone.
	 */
	return search->except ? NKA_PATH_GONE : NKA_PATH_NONE;
}

/**
 * nka_path_choose() - find a path for a new request
 * @queue: the retry queue whose namespace the path has to name
 * @disk: a multipath device, or else the only path to consider. The caller has a reference to it.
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

/*
 * Like nka_path_choose(), but considers every controller's disk for the namespace of @disk, even if
 * @disk is not a multipath device. Without CONFIG_NVME_MULTIPATH it finds no path.
 */
enum nka_path_state nka_path_choose_any(struct nka_retry_queue *queue, struct gendisk *disk,
					struct nka_path *path)
{
	struct path_search search = { .queue = queue };

	return search_paths(&search, disk, true, path);
}

/*
 * Like nka_path_choose(), but for requeueing the held request @rq. The only path that is considered
 * is the path on which @rq has its tag.
 */
enum nka_path_state nka_path_of_request(struct nka_retry_queue *queue, struct request *rq,
					struct nka_path *path)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct path_search search = {
		.queue = queue,
		.below_head = nka_head_disk(rq),
		.has_request = true,
		.may_identify = true,
	};

	/*
	 * If this path is being removed, the removal waits for @rq. So report the path as gone,
	 * even if the multipath device will outlive the path.
	 */
	if (!get_capacity(ns->disk) || nka_ctrl_deleting(ns->ctrl))
		return NKA_PATH_GONE;
	consider_path(ns, &search);
	*path = search.path;
	return search.state;
}

/*
 * Whether a reconnect, a queue freeze or a removal is waiting for the held request @rq to end. A
 * reconnect counts only if shadow->draining is set. Any other reconnect also freezes the queue, but
 * hooks/freeze.c lets it go on without waiting for held requests.
 */
bool nka_request_is_being_drained(struct request *rq)
{
	struct nvme_ctrl *ctrl = nvme_req(rq)->ctrl;
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool draining = shadow && READ_ONCE(shadow->draining);

	nka_shadow_put(shadow);
	return draining ||
	       (is_frozen(rq->q->disk) && READ_ONCE(ctrl->state) != NVME_CTRL_CONNECTING);
}
