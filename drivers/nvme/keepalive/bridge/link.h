/* SPDX-License-Identifier: GPL-2.0 */
/* Private to the bridge. */
#ifndef NKA_BRIDGE_LINK_H
#define NKA_BRIDGE_LINK_H

#include <linux/hashtable.h>

#include "bridge.h"
#include "compat.h"

#define NKA_LINK_HASH_BITS	11
#define NKA_ENDLESS_TICKS	INT_MAX

/* The top of nvme_req()->flags, which nvme-core fills from below and clears for each request */
#define NKA_REQ_HELD		0x80

/*
 * A moment that the I/O path can record for almost nothing: a tick, written
 * at most once a tick. The clock time is worked out only when asked for.
 */
struct nka_stamp {
	unsigned long tick;
	unsigned long converted_tick;
	ktime_t converted;
};

/**
 * struct nka_link - the module's state beside one fabrics struct nvme_ctrl
 * @node: in nka_links
 * @ctrl: valid until the link is detached
 * @window_ns: since when traffic counts
 * @window_tick: the same in ticks
 * @traffic_window_ns: the latest @window_ns that has seen traffic
 * @heard: the last answer from the controller
 * @submitted: the last submission of any command
 * @restarted: the last submission of one that restarts a Command Based timer
 * @rearmed: a request whose timeout was restarted, hiding when it was submitted
 * @rearmed_cid: tells it from later users of the same tag
 * @silenced: nvme-core's sender is redirected
 * @io_timed_out: the block layer's timeout began this association's teardown
 * @enabling: the controller has accepted CC.EN; before that, CC is only being prepared
 * @disabling: the controller has accepted a reset or shutdown
 * @live: nvme-core has finished setting this association up
 * @lock: keeps an association from beginning or ending, and its queues in place
 * @association: the number of the open association, or 0
 * @io_tags_usable: ctrl->tagset, if set, has not been freed
 * @aborted: nka_link_sever() has set off a timeout in this association
 * @io_barred: the association is lost and its teardown has begun, so no more I/O is sent
 * @users: one for the hash table and one for each wrapper that is using the link
 * @owner: the driver's object
 * @rcu: for lookups that do not take a reference
 */
struct nka_link {
	struct hlist_node node;
	struct nvme_ctrl *ctrl;
	u64 window_ns;
	unsigned long window_tick;
	u64 traffic_window_ns;
	struct nka_stamp heard;
	struct nka_stamp submitted;
	struct nka_stamp restarted;
	struct request *rearmed;
	u16 rearmed_cid;
	bool silenced;
	bool io_timed_out;
	bool enabling;
	bool disabling;
	bool live;
	struct mutex lock; /* see above */
	u32 association;
	bool io_tags_usable;
	bool aborted;
	bool io_barred;
	refcount_t users;
	void *owner;
	struct rcu_head rcu;
};

extern struct hlist_head nka_links[1 << NKA_LINK_HASH_BITS];
extern const struct nka_bridge_ops *nka_ops;

/* With preemption disabled, which is as long as the result is valid. */
static __always_inline struct nka_link *nka_link_find(struct nvme_ctrl *ctrl)
{
	struct nka_link *link;

	hash_for_each_possible_rcu_notrace(nka_links, link, node, (unsigned long)ctrl)
		if (link->ctrl == ctrl)
			return link;
	return NULL;
}

static __always_inline void nka_stamp_advance(struct nka_stamp *stamp, unsigned long tick)
{
	unsigned long old = READ_ONCE(stamp->tick);

	while (unlikely(time_after(tick, old)) && !try_cmpxchg(&stamp->tick, &old, tick))
		;
}

static __always_inline bool nka_is_held(struct request *rq)
{
	return nvme_req(rq)->flags & NKA_REQ_HELD;
}

/* link.c */
struct nka_link *nka_link_get(struct nvme_ctrl *ctrl);
void nka_link_put(struct nka_link *link);
bool nka_link_is_fc(struct nka_link *link);
int nka_links_follow(struct device *any_ctrl);
int nka_links_init(void);
void nka_links_exit(void);

/* layout.c */
int nka_check_build(void);
int nka_check_ctrl(struct device *dev);

/* lifecycle.c */
void nka_link_adopt(struct nka_link *link);
bool nka_ctrl_deleting(struct nvme_ctrl *ctrl);

/* watch.c */
int nka_watch_get(void);
void nka_watch_put(void);
void nka_watch_exit(void);

/* completion.c */
void nka_completing(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
		    struct ftrace_regs *fregs);
int nka_request_status(struct request *rq);
void nka_link_before_rearm(struct nka_link *link, struct request *rq);

/* traffic.c */
void nka_link_stamp_all(struct nka_link *link);

/* admin.c */
bool nka_is_own_request(struct request *rq);

/* sever.c */
bool nka_link_aborted(struct nka_link *link);
void nka_link_await_own_commands(struct nka_link *link);
void nka_link_await_stragglers(struct nka_link *link);

/* hold.c */
void nka_polling(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
		 struct ftrace_regs *fregs);

/* teardown.c */
int nka_hook_teardown(void);

/* takeover.c */
int nka_hook_core_sender(struct nvme_ctrl *ctrl);
void nka_link_stop_core_sender(struct nka_link *link);

#endif
