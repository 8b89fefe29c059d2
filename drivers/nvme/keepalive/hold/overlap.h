/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_OVERLAP_H
#define NKA_HOLD_OVERLAP_H

#include <linux/rbtree.h>

#include "classify.h"
#include "host/traffic.h"

struct nvme_ns_head;

/* A moment by both clocks that can date a request */
struct nka_moment {
	unsigned long jiffy;
	u64 ns;
};

/**
 * struct nka_extent - the sectors of one held command
 * @node: in the tree of held extents or of retried ones, unless it has no sectors
 * @first: its first sector, plus nka_overlap_base()
 * @last: its last sector, likewise
 * @subtree_last: the interval tree's
 * @order: of two extents that overlap, the lower is written first
 * @nr_ahead: how many held extents overlap this extent and have a lower @order
 * @ended: when its command completed or failed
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

extern unsigned long nka_overlap_horizon;

/* The per-I/O path: false unless something is held, or @rq was in flight when something was. */
static __always_inline bool nka_may_overlap(struct request *rq)
{
	return unlikely(nka_submitted_jiffy(rq) <= READ_ONCE(nka_overlap_horizon));
}

u64 nka_overlap_base(struct nvme_ns_head *head);

/* The caller holds nka_hold_lock. */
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
