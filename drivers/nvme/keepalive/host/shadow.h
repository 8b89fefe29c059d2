/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The module's state beside each fabrics controller; shadow.c explains its lifetime. This header
 * exposes nvme-core's private structures, so only host/, hold/ and hooks/ may include it.
 */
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

/**
 * struct nka_shadow - the module's state beside one fabrics &struct nvme_ctrl
 * @node: the entry in nka_shadows
 * @ctrl: nvme-core's controller, valid until the shadow is detached
 * @transport: how the controller's transport behaves
 * @users: one reference for the hash table, and one for each wrapper, retry or Identify that is
 *	using the shadow
 * @rcu: delays the free until no nka_shadow_find() can still be using the shadow
 * @owner: what the ->attach() callback returned (the &struct nka_ctrl), for the other callbacks
 * @lock: keeps an association from beginning or ending
 * @association: the number of the open association, or 0 if none is open
 * @sockets: the open association's sockets, or NULL
 * @io_tags_usable: ctrl->tagset is either NULL or safe to walk. False once that tag set is being
 *	freed, and also while the module cannot tell whether it has been freed.
 * @live_seen: the hook on nvme_change_ctrl_state() saw the open association go live, or the
 *	association was already live when the module found it
 * @skip_queue_update: the reconnect has not waited for the I/O queues to drain, so its call of
 *	blk_mq_update_nr_hw_queues() has to be skipped
 * @draining: a reconnect is waiting until no I/O request of this controller is held. hold/ may then
 *	send those requests again although the controller is not live.
 * @taken_over: the module sends the Keep Alives, and nvme_keep_alive_work() is redirected
 * @aer: what is known about the association's Asynchronous Event Request
 * @ns_generation: gets a new value whenever an NSID may have come to name another namespace
 * @ns_changed_at: when @ns_generation last changed, in jiffies, or 0 if it never has
 * @nr_identifies: how many Identify commands hold/ has outstanding in order to verify namespaces
 * @nr_attempts: how many retries of held commands are in flight on this controller
 * @nr_held_requests: how many requests of the I/O tag set are being held
 * @path_error_at: when a retry last met a path error on this controller, in jiffies, or 0
 * @traffic: when commands were last submitted and answered
 * @disconnect: what nka_disconnect() has done to end the association
 *
 * The comment above each group of fields names the code that writes them.
 */
struct nka_shadow {
	/* Written by shadow.c */
	struct hlist_node node;
	struct nvme_ctrl *ctrl;
	const struct nka_transport *transport;
	refcount_t users;
	struct rcu_head rcu;

	/* Written by hooks/attach.c */
	void *owner;

	/* Written by hooks/association.c and hooks/ctrl_state.c */
	struct mutex lock;		/* guards association, sockets and io_tags_usable */
	u32 association;
	struct nka_sockets *sockets;
	bool io_tags_usable;
	bool live_seen;

	/* Written by hooks/freeze.c */
	bool skip_queue_update;
	bool draining;

	/* Written by takeover.c */
	bool taken_over;

	/* Written by hooks/aer.c */
	enum nka_aer aer;

	/* Written by shadow.c, and read by hold/ to verify namespaces */
	u32 ns_generation;
	unsigned long ns_changed_at;

	/* Written by hold/ */
	atomic_t nr_identifies;
	atomic_t nr_attempts;
	atomic_t nr_held_requests;
	unsigned long path_error_at;

	/* Written by traffic.c and disconnect.c */
	struct nka_traffic traffic;
	struct nka_disconnect disconnect;
};

extern struct hlist_head nka_shadows[1 << NKA_SHADOW_HASH_BITS];
extern const struct nka_callbacks *nka_ops;

/**
 * nka_shadow_find() - look a controller's shadow up without taking a reference
 * @ctrl: any pointer; it is only compared
 *
 * Context: Preemption must be disabled, and the result is valid only until it is enabled again.
 * Return: the shadow, or NULL if @ctrl has none.
 */
static __always_inline struct nka_shadow *nka_shadow_find(const struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;

	hash_for_each_possible_rcu_notrace(nka_shadows, shadow, node, (unsigned long)ctrl)
		if (shadow->ctrl == ctrl)
			return shadow;
	return NULL;
}

/**
 * nka_is_admin() - test whether a request uses the controller's admin tag set
 * @shadow: the request's controller
 * @rq: the request
 *
 * Context: Any context.
 * Return: true for a request on ctrl->admin_q or ctrl->fabrics_q.
 */
static inline bool nka_is_admin(struct nka_shadow *shadow, struct request *rq)
{
	return rq->q->tag_set == shadow->ctrl->admin_tagset;
}

int nka_shadows_init(void);
void nka_shadows_exit(void);
struct nka_shadow *nka_shadow_alloc(struct nvme_ctrl *ctrl);
void nka_shadow_free(struct nka_shadow *shadow);
void nka_shadow_publish(struct nka_shadow *shadow);
void nka_shadow_unpublish(struct nka_shadow *shadow);
struct nka_shadow *nka_shadow_get(const struct nvme_ctrl *ctrl);
bool nka_is_fabrics_set(const struct blk_mq_tag_set *set);
void nka_shadow_put(struct nka_shadow *shadow);
void nka_queue_if_live(struct nvme_ctrl *ctrl, struct work_struct *work);
void nka_shadow_namespaces_may_change(struct nka_shadow *shadow);
void nka_restart_fast_io_fail_tmo(struct nvme_ctrl *ctrl);
bool nka_ctrl_deleting(struct nvme_ctrl *ctrl);

#endif
