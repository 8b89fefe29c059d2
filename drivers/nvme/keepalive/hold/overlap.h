/* SPDX-License-Identifier: GPL-2.0 */
/* Tracks the sectors of held writes, to order newer writes behind them. See overlap.c. */
#ifndef NKA_HOLD_OVERLAP_H
#define NKA_HOLD_OVERLAP_H

#include <linux/rbtree.h>
#include <linux/spinlock.h>

#include "classify.h"
#include "host/traffic.h"

struct nvme_ns_head;

/**
 * struct nka_moment - a point in time, by both of the clocks that show when a request was submitted
 * @jiffy: in jiffies, for comparison with nka_submitted_jiffy()
 * @ns: by ktime_get_ns(), for comparison with rq->start_time_ns
 */
struct nka_moment {
	unsigned long jiffy;
	u64 ns;
};

/**
 * struct nka_extent - the sectors of one held command
 * @node: in the tree held_extents or retried_extents. An extent without sectors is in neither.
 * @first: the first sector, plus the namespace's nka_overlap_base()
 * @last: the last sector, plus the namespace's nka_overlap_base()
 * @subtree_last: the highest @last in the subtree, which the interval tree maintains
 * @order: a sequence number. Of two extents that overlap, the one with the lower number is written
 *     first.
 * @nr_ahead: how many held extents overlap this extent and have a lower @order
 * @ended: when the command completed or failed; set by nka_extent_remember()
 */
struct nka_extent {
	struct rb_node node;
	u64 first;
	u64 last;
	u64 subtree_last;
	u64 order;
	unsigned int nr_ahead;
	struct nka_moment ended;
};

extern spinlock_t nka_hold_lock;
extern unsigned long nka_overlap_horizon;

/**
 * nka_may_overlap() - check cheaply whether a completing request needs the full overlap check
 * @rq: a request that was sent
 *
 * Context: Any context. This runs for every write, and takes no lock.
 * Return: true if a write is held now, or if @rq was submitted so early that the retry of a held
 * write may have overwritten its data.
 */
static __always_inline bool nka_may_overlap(struct request *rq)
{
	return unlikely(nka_submitted_jiffy(rq) <= READ_ONCE(nka_overlap_horizon));
}

u64 nka_overlap_base(struct nvme_ns_head *head);

/* The caller of each function below holds nka_hold_lock. */
void nka_overlap_get(void);
void nka_overlap_put(void);
void nka_overlap_watch_timed_out(void);
bool nka_overlap_close(u64 checked_at_ns);

void nka_extent_hold(struct nka_extent *extent, u64 base, struct nka_sectors sectors);
void nka_extent_end(struct nka_extent *extent, void (*unblocked)(struct nka_extent *));
void nka_extent_remember(struct nka_extent *extent);
void nka_extent_forget(struct nka_extent *extent);
struct nka_extent *nka_extent_next_behind(struct nka_extent *extent, struct nka_extent *previous);
struct nka_sectors nka_extent_sectors(const struct nka_extent *extent, u64 base);
struct nka_extent *nka_extent_find(u64 base, struct nka_sectors sectors,
				   bool (*matches)(struct nka_extent *, void *), void *data);

bool nka_overlaps_retried(u64 base, struct nka_sectors sectors, struct request *rq);
bool nka_predates_a_retry(struct request *rq);
bool nka_predates_forgotten(struct request *rq);

#endif
