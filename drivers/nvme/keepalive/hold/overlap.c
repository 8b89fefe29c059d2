// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Overlapping writes
 *
 * Write A is held, and its submitter is killed. Another process then writes B to the same
 * blocks, and the controller answers. Both A's delayed original and A's retry could still
 * overwrite B. So the completion hook keeps B from completing, and B is written again after A.
 *
 * This file knows which sectors that concerns. An extent passes through three stages:
 *
 * 1. Held. A write that succeeds over it is held too, and so has an extent of its own;
 *    nka_record_orders_writes() says where such a chain ends.
 *    Extents that overlap are written in the order in which they were held.
 * 2. Retried. The controller may have executed B before the retry of A, and answer B only
 *    afterwards. So the extent is remembered, and a write over it that was submitted before
 *    the retry ended is written again at once.
 * 3. Forgotten. Only the time at which the retry ended is kept. A write that has been in
 *    flight since then, which is rare, is written again whatever its sectors.
 *
 * All namespaces share the two interval trees. Each namespace begins at an offset that is a
 * hash of its subsystem's NQN and its NSID. That is the same through every path, and for a
 * namespace that is removed and found again. If two namespaces collide, a write is merely
 * delayed and repeated.
 *
 * nka_hold_lock guards everything here.
 */
#include <linux/hash.h>
#include <linux/interval_tree_generic.h>
#include <linux/stringhash.h>

#include "host/compat.h"
#include "overlap.h"

#define EXTENT_FIRST(extent)	((extent)->first)
#define EXTENT_LAST(extent)	((extent)->last)

INTERVAL_TREE_DEFINE(struct nka_extent, node, u64, subtree_last, EXTENT_FIRST, EXTENT_LAST,
		     static, extent_tree)

/* A write that was submitted in this jiffy or before has to be looked at as it completes. */
unsigned long nka_overlap_horizon __read_mostly;

static struct rb_root_cached held_extents = RB_ROOT_CACHED;
static struct rb_root_cached retried_extents = RB_ROOT_CACHED;
static unsigned int nr_held;
static u64 last_order;
static unsigned long idle_horizon;	/* nka_overlap_horizon while nothing is held */
static struct nka_moment last_retried, last_forgotten;

u64 nka_overlap_base(struct nvme_ns_head *head)
{
	u64 subsystem = hashlen_hash(hashlen_string(NULL, head->subsys->subnqn));

	return (subsystem << 32 | head->ns_id) * GOLDEN_RATIO_64 >> 2;
}

static void update_horizon(void)
{
	WRITE_ONCE(nka_overlap_horizon, nr_held ? ULONG_MAX : idle_horizon);
}

/* Until nka_overlap_put(), nka_may_overlap() is true of every request. */
void nka_overlap_get(void)
{
	nr_held++;
	update_horizon();
}

void nka_overlap_put(void)
{
	nr_held--;
	update_horizon();
}

/* A timeout handler is about to restart a deadline, after which its request will look new. */
void nka_overlap_watch_timed_out(void)
{
	if (last_retried.ns)
		idle_horizon = jiffies + HZ;
	update_horizon();
}

/*
 * For unloading, once nothing is held. Returns false if a retry has ended since the caller found
 * no request of which nka_predates_a_retry() is true. Otherwise no write overlaps from now on.
 */
bool nka_overlap_close(u64 checked_at_ns)
{
	if (last_retried.ns >= checked_at_ns)
		return false;
	last_retried.ns = 0;
	idle_horizon = 0;
	update_horizon();
	return true;
}

static struct nka_extent *first_overlap(struct rb_root_cached *tree, u64 base,
					struct nka_sectors sectors)
{
	if (!sectors.count)
		return NULL;
	return extent_tree_iter_first(tree, base + sectors.start,
				      base + sectors.start + sectors.count - 1);
}

static struct nka_extent *next_overlap(struct nka_extent *extent, u64 base,
				       struct nka_sectors sectors)
{
	return extent_tree_iter_next(extent, base + sectors.start,
				     base + sectors.start + sectors.count - 1);
}

static struct nka_sectors sectors_of(const struct nka_extent *extent)
{
	return (struct nka_sectors) { extent->first, extent->last + 1 - extent->first };
}

/* Puts @extent behind every held extent that it overlaps. */
void nka_extent_hold(struct nka_extent *extent, u64 base, struct nka_sectors sectors)
{
	struct nka_extent *other = first_overlap(&held_extents, base, sectors);

	extent->first = base + sectors.start;
	extent->last = extent->first + sectors.count - 1;
	extent->order = ++last_order;
	for (; other; other = next_overlap(other, base, sectors))
		extent->nr_ahead++;
	if (!sectors.count)
		return;
	extent_tree_insert(extent, &held_extents);
	nka_overlap_get();
}

/* Calls @unblocked for each extent that has no other ahead of it any more. */
void nka_extent_end(struct nka_extent *extent, void (*unblocked)(struct nka_extent *))
{
	struct nka_sectors sectors = sectors_of(extent);
	struct nka_extent *other;

	if (!sectors.count)
		return;
	extent_tree_remove(extent, &held_extents);
	for (other = first_overlap(&held_extents, 0, sectors); other;
	     other = next_overlap(other, 0, sectors))
		if (other->order > extent->order && !--other->nr_ahead)
			unblocked(other);
	nka_overlap_put();
}

/* After nka_extent_end(), and before the command's submitter is told. */
void nka_extent_remember(struct nka_extent *extent)
{
	extent->ended = (struct nka_moment) { jiffies, ktime_get_ns() };
	if (!sectors_of(extent).count)
		return;
	extent_tree_insert(extent, &retried_extents);
	last_retried = extent->ended;
	idle_horizon = max(idle_horizon, extent->ended.jiffy);
	update_horizon();
}

void nka_extent_forget(struct nka_extent *extent)
{
	if (!sectors_of(extent).count)
		return;
	extent_tree_remove(extent, &retried_extents);
	if (extent->ended.ns > last_forgotten.ns)
		last_forgotten = extent->ended;
}

/* The held extents that wait for @extent. Begins with NULL for @previous, and ends with NULL. */
struct nka_extent *nka_extent_next_behind(struct nka_extent *extent, struct nka_extent *previous)
{
	struct nka_sectors sectors = sectors_of(extent);
	struct nka_extent *other = previous ? next_overlap(previous, 0, sectors) :
					      first_overlap(&held_extents, 0, sectors);

	while (other && other->order <= extent->order)
		other = next_overlap(other, 0, sectors);
	return other;
}

struct nka_sectors nka_extent_sectors(const struct nka_extent *extent, u64 base)
{
	return (struct nka_sectors) { extent->first - base, sectors_of(extent).count };
}

/* A held extent that overlaps @sectors and @matches, or NULL. */
struct nka_extent *nka_extent_find(u64 base, struct nka_sectors sectors,
				   bool (*matches)(struct nka_extent *, void *), void *data)
{
	struct nka_extent *extent = first_overlap(&held_extents, base, sectors);

	while (extent && !matches(extent, data))
		extent = next_overlap(extent, base, sectors);
	return extent;
}

/*
 * start_time_ns is exact, but needs I/O statistics; without them it is 0 or too early.
 * The deadline gives the jiffy, unless a timeout has restarted it and begun a teardown.
 */
static bool may_predate(struct request *rq, struct nka_moment moment)
{
	if (!last_retried.ns || !moment.ns || rq->start_time_ns > moment.ns)
		return false;
	return nka_submitted_jiffy(rq) <= moment.jiffy ||
	       READ_ONCE(nvme_req(rq)->ctrl->state) != NVME_CTRL_LIVE;
}

/* Whether @rq was submitted before the latest retry ended. */
bool nka_predates_a_retry(struct request *rq)
{
	return may_predate(rq, last_retried);
}

/* Whether a retry may have overwritten @sectors of @rq, while @rq was in flight. */
bool nka_overlaps_retried(u64 base, struct nka_sectors sectors, struct request *rq)
{
	struct nka_extent *extent;

	if (!nka_predates_a_retry(rq))
		return false;
	extent = first_overlap(&retried_extents, base, sectors);
	while (extent && !may_predate(rq, extent->ended))
		extent = next_overlap(extent, base, sectors);
	return extent;
}

/* Whether @rq was in flight during a retry whose sectors are no longer known. */
bool nka_predates_forgotten(struct request *rq)
{
	return may_predate(rq, last_forgotten);
}
