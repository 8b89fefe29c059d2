/* SPDX-License-Identifier: GPL-2.0 */
/* Private to bridge/ and hold/. */
#ifndef NKA_HOST_SHADOW_H
#define NKA_HOST_SHADOW_H

#include <linux/hashtable.h>

#include "compat.h"
#include "disconnect.h"
#include "hooks/aer.h"
#include "hooks/init.h"
#include "traffic.h"
#include "transport.h"

#define NKA_SHADOW_HASH_BITS	11

/* The module's state beside one fabrics struct nvme_ctrl. Each group names its writer. */
struct nka_shadow {
	/* shadow.c */
	struct hlist_node node;
	struct nvme_ctrl *ctrl;		/* valid until the shadow is detached */
	const struct nka_transport *transport;
	refcount_t users;		/* the hash table, and each wrapper that is using it */
	struct rcu_head rcu;

	/* hooks/attach.c */
	void *owner;			/* the driver's object */

	/* hooks/association.c and hooks/ctrl_state.c */
	struct mutex lock;		/* keeps an association from beginning or ending */
	u32 association;		/* the number of the open one, or 0 */
	struct nka_sockets *sockets;	/* of the open one */
	bool io_tags_usable;		/* ctrl->tagset, if set, has not been freed */
	bool live_seen;			/* the hook saw the open one go live, or it was adopted */

	/* hooks/freeze.c */
	bool spare_queues;		/* the reconnect has not waited for them to drain */
	bool draining;			/* it needs every held request back */

	/* takeover.c */
	bool silenced;			/* nvme-core's sender is redirected */

	/* hooks/aer.c */
	enum nka_aer aer;

	/* shadow.c, for hold/ns_verify.c */
	u32 ns_generation;		/* changes when an NSID may name another volume */
	unsigned long ns_changed_at;	/* when it last did, in jiffies; 0 if not since the load */

	/* hold/ */
	atomic_t nr_identifies;		/* outstanding */
	atomic_t nr_attempts;		/* retries in flight */
	atomic_t nr_held_requests;	/* of the I/O tag set */
	unsigned long path_error_at;	/* when a retry last met one, in jiffies; or 0 */

	struct nka_traffic traffic;
	struct nka_disconnect disconnect;
};

extern struct hlist_head nka_shadows[1 << NKA_SHADOW_HASH_BITS];
extern const struct nka_callbacks *nka_ops;

/* With preemption disabled, which is as long as the result is valid. @ctrl is only compared. */
static __always_inline struct nka_shadow *nka_shadow_find(const struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;

	hash_for_each_possible_rcu_notrace(nka_shadows, shadow, node, (unsigned long)ctrl)
		if (shadow->ctrl == ctrl)
			return shadow;
	return NULL;
}

static inline bool nka_is_admin(struct nka_shadow *shadow, struct request *rq)
{
	return rq->q->tag_set == shadow->ctrl->admin_tagset;
}

int nka_shadows_init(void);
void nka_shadows_exit(void);
struct nka_shadow *nka_shadow_alloc(struct nvme_ctrl *ctrl);
void nka_shadow_free(struct nka_shadow *shadow);
void nka_shadow_publish(struct nka_shadow *shadow);
void nka_shadow_withdraw(struct nka_shadow *shadow);
struct nka_shadow *nka_shadow_get(const struct nvme_ctrl *ctrl);
bool nka_is_fabrics_set(const struct blk_mq_tag_set *set);
void nka_shadow_put(struct nka_shadow *shadow);
void nka_queue_if_live(struct nvme_ctrl *ctrl, struct work_struct *work);
void nka_shadow_namespaces_may_change(struct nka_shadow *shadow);
void nka_fail_fast_restart(struct nvme_ctrl *ctrl);
bool nka_ctrl_deleting(struct nvme_ctrl *ctrl);

#endif
