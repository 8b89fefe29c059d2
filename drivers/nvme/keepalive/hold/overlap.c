// SPDX-License-Identifier: GPL-2.0
/* Tracks the sectors of held writes, so that no held write overwrites a newer write. */

/**
 * DOC: Overlapping writes
 *
 * Suppose that write A is held, and its submitter is killed. Another process then sends write B to
 * the same blocks, and B succeeds. Both the lost original of A and the retry of A could still
 * overwrite B. So the completion hook keeps B from completing, and B is written again after A.
 *
 * This file tracks the sectors that are at risk. An "extent" (&struct nka_extent) is the range of
 * sectors of one held command. It passes through three stages:
 *
 * 1. Held, from nka_extent_hold() to nka_extent_end(). A write that succeeds on these sectors is
 *    held too, and gets an extent of its own "behind" the older extent. Extents that overlap are
 *    written in the order in which they were held. nka_record_orders_writes() explains where such a
 *    chain of writes ends.
 * 2. Retried, from nka_extent_remember(). The controller may have executed B before the retry of A,
 *    but answer B only after that retry has ended. So the extent is remembered, and a write to its
 *    sectors that was submitted before the retry ended is written again at once.
 * 3. Forgotten, from nka_extent_forget(). Only the time at which the retry ended is kept. A write
 *    that has been in flight since before the retry ended, which is rare, is written again whatever
 *    its sectors are, provided that it is safe to repeat.
 *
 * All namespaces share two interval trees, held_extents and retried_extents. The sectors of each
 * namespace begin at an offset that is a hash of its subsystem's NVMe Qualified Name (NQN) and its
 * namespace ID. So the offset is the same on every path, and for a namespace that is removed and
 * found again. If the ranges of two namespaces collide, a write is only delayed and repeated
 * needlessly.
 *
 * Locking: nka_hold_lock protects the trees, the extents and every variable in this file. The
 * exception is that nka_may_overlap() reads nka_overlap_horizon without the lock, so that writes
 * take no lock while nothing is held.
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

/*
 * The lock for all of hold/ (see hold.c). It is defined here because this file calls none of the
 * other files that use the lock.
 */
DEFINE_SPINLOCK(nka_hold_lock);

/*
 * A write that was submitted in this jiffy or earlier is checked for overlaps when it completes.
 * The value is ULONG_MAX while any extent or backlog entry is held.
 */
unsigned long nka_overlap_horizon __read_mostly;

static struct rb_root_cached held_extents = RB_ROOT_CACHED;
static struct rb_root_cached retried_extents = RB_ROOT_CACHED;
static unsigned int nr_held;
static u64 last_order;
static unsigned long idle_horizon;	/* nka_overlap_horizon while nothing is held */
/* The latest extent->ended of all remembered extents so far, and of all forgotten extents */
static struct nka_moment last_retried, last_forgotten;

/*
 * Returns the offset of a namespace in the interval trees. The offset is below 2^62, so that adding
 * a sector number cannot overflow.
 */
u64 nka_overlap_base(struct nvme_ns_head *head)
{
	u64 subsystem = hashlen_hash(hashlen_string(NULL, head->subsys->subnqn));

	return (subsystem << 32 | head->ns_id) * GOLDEN_RATIO_64 >> 2;
}

static void update_horizon(void)
{
	WRITE_ONCE(nka_overlap_horizon, nr_held ? ULONG_MAX : idle_horizon);
}

/* Makes nka_may_overlap() true for every request, until the matching nka_overlap_put(). */
void nka_overlap_get(void)
{
	lockdep_assert_held(&nka_hold_lock);
	nr_held++;
	update_horizon();
}

void nka_overlap_put(void)
{
	lockdep_assert_held(&nka_hold_lock);
	nr_held--;
	update_horizon();
}

/*
 * Called when a request has timed out and is about to get a new deadline. nka_submitted_jiffy()
 * will then make the request look newly submitted, although it may have been in flight during the
 * retry of a held write. So if any such retry has ended, move nka_overlap_horizon a second into the
 * future. The request is then still checked for overlaps when it completes.
 */
void nka_overlap_watch_timed_out(void)
{
	lockdep_assert_held(&nka_hold_lock);
	if (last_retried.ns)
		idle_horizon = jiffies + HZ;
	update_horizon();
}

/*
 * Turns the overlap checks off, so that the module can unload. Nothing may be held any more, and
 * the caller must have found nka_predates_a_retry() false for every write in flight. @checked_at_ns
 * is when the caller began to look at those writes.
 *
 * Returns false and changes nothing if a retry has ended since @checked_at_ns; the caller then has
 * to look again. Otherwise returns true, and from now on no write counts as overlapping a past
 * retry.
 */
bool nka_overlap_close(u64 checked_at_ns)
{
	lockdep_assert_held(&nka_hold_lock);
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

/*
 * Returns the range of @extent as it is in the trees. The range already includes the namespace's
 * offset, so pass a @base of 0 with it to first_overlap() and next_overlap().
 */
static struct nka_sectors sectors_of(const struct nka_extent *extent)
{
	return (struct nka_sectors) { extent->first, extent->last + 1 - extent->first };
}

/* Enters @extent in held_extents, behind every held extent that overlaps @sectors. */
void nka_extent_hold(struct nka_extent *extent, u64 base, struct nka_sectors sectors)
{
	struct nka_extent *other = first_overlap(&held_extents, base, sectors);

	lockdep_assert_held(&nka_hold_lock);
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

/*
 * Takes @extent out of held_extents. Calls @unblocked for each extent that was behind @extent and
 * now has no extent ahead of it.
 */
void nka_extent_end(struct nka_extent *extent, void (*unblocked)(struct nka_extent *))
{
	struct nka_sectors sectors = sectors_of(extent);
	struct nka_extent *other;

	lockdep_assert_held(&nka_hold_lock);
	if (!sectors.count)
		return;
	extent_tree_remove(extent, &held_extents);
	for (other = first_overlap(&held_extents, 0, sectors); other;
	     other = next_overlap(other, 0, sectors))
		if (other->order > extent->order && !--other->nr_ahead)
			unblocked(other);
	nka_overlap_put();
}

/*
 * Enters @extent in retried_extents. Call this after nka_extent_end(), and before the command is
 * completed to its submitter.
 */
void nka_extent_remember(struct nka_extent *extent)
{
	lockdep_assert_held(&nka_hold_lock);
	extent->ended = (struct nka_moment) { jiffies, ktime_get_ns() };
	if (!sectors_of(extent).count)
		return;
	extent_tree_insert(extent, &retried_extents);
	last_retried = extent->ended;
	idle_horizon = max(idle_horizon, extent->ended.jiffy);
	update_horizon();
}

/* Takes @extent out of retried_extents. Only the time at which its command ended is kept. */
void nka_extent_forget(struct nka_extent *extent)
{
	lockdep_assert_held(&nka_hold_lock);
	if (!sectors_of(extent).count)
		return;
	extent_tree_remove(extent, &retried_extents);
	if (extent->ended.ns > last_forgotten.ns)
		last_forgotten = extent->ended;
}

/*
 * Iterates over the held extents that overlap @extent and are ordered behind it. @previous is NULL
 * in the first call, and then the previous result. Returns NULL when there are no more.
 */
struct nka_extent *nka_extent_next_behind(struct nka_extent *extent, struct nka_extent *previous)
{
	struct nka_sectors sectors = sectors_of(extent);
	struct nka_extent *other = previous ? next_overlap(previous, 0, sectors) :
					      first_overlap(&held_extents, 0, sectors);

	lockdep_assert_held(&nka_hold_lock);
	while (other && other->order <= extent->order)
		other = next_overlap(other, 0, sectors);
	return other;
}

struct nka_sectors nka_extent_sectors(const struct nka_extent *extent, u64 base)
{
	lockdep_assert_held(&nka_hold_lock);
	return (struct nka_sectors) { extent->first - base, sectors_of(extent).count };
}

/* Returns a held extent that overlaps @sectors and for which @matches is true, or NULL. */
struct nka_extent *nka_extent_find(u64 base, struct nka_sectors sectors,
				   bool (*matches)(struct nka_extent *, void *), void *data)
{
	struct nka_extent *extent = first_overlap(&held_extents, base, sectors);

	lockdep_assert_held(&nka_hold_lock);
	while (extent && !matches(extent, data))
		extent = next_overlap(extent, base, sectors);
	return extent;
}

/*
 * Whether @rq may have been submitted at or before @moment, the time at which a retry ended. Either
 * of two timestamps can rule that out.
 *
 * rq->start_time_ns is 0, or a time no later than the submission. So a value after @moment always
 * shows that @rq is newer.
 *
 * nka_submitted_jiffy() comes from rq->deadline, and is too late if a timeout has restarted the
 * deadline. Such a timeout also begins a teardown, so the jiffy is trusted only while the
 * controller is live.
 */
static bool may_predate(struct request *rq, struct nka_moment moment)
{
	if (!last_retried.ns || !moment.ns || rq->start_time_ns > moment.ns)
		return false;
	return nka_submitted_jiffy(rq) <= moment.jiffy ||
	       READ_ONCE(nvme_req(rq)->ctrl->state) != NVME_CTRL_LIVE;
}

/* Whether @rq may have been submitted before the latest retry ended. */
bool nka_predates_a_retry(struct request *rq)
{
	lockdep_assert_held(&nka_hold_lock);
	return may_predate(rq, last_retried);
}

/* Whether a retry that ended while @rq was in flight may have overwritten @sectors of @rq. */
bool nka_overlaps_retried(u64 base, struct nka_sectors sectors, struct request *rq)
{
	struct nka_extent *extent;

	lockdep_assert_held(&nka_hold_lock);
	if (!nka_predates_a_retry(rq))
		return false;
	extent = first_overlap(&retried_extents, base, sectors);
	while (extent && !may_predate(rq, extent->ended))
		extent = next_overlap(extent, base, sectors);
	return extent;
}

/*
 * Whether @rq may have been in flight during a retry whose sectors are no longer in
 * retried_extents.
 */
bool nka_predates_forgotten(struct request *rq)
{
	lockdep_assert_held(&nka_hold_lock);
	return may_predate(rq, last_forgotten);
}
