// SPDX-License-Identifier: GPL-2.0
/* Finds the link of a controller, from any context. */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "shadow.h"

/* Changed only by the class interface, whose callbacks the driver core serialises. */
struct hlist_head nka_links[1 << NKA_LINK_HASH_BITS];
const struct nka_bridge_ops *nka_ops;

/* kmalloc() would round a link up by half its size. */
static struct kmem_cache *link_cache;
static atomic_t last_generation;

int nka_links_init(void)
{
	link_cache = KMEM_CACHE(nka_link, 0);
	return link_cache ? 0 : -ENOMEM;
}

void nka_links_exit(void)
{
	rcu_barrier();
	kmem_cache_destroy(link_cache);
}

struct nka_link *nka_link_alloc(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = kmem_cache_zalloc(link_cache, GFP_KERNEL);

	if (!link)
		return NULL;
	link->ctrl = ctrl;
	link->transport = nka_transport_named(ctrl->opts->transport);
	mutex_init(&link->lock);
	link->ns_generation = atomic_inc_return(&last_generation);
	refcount_set(&link->users, 1);
	return link;
}

static void free_now(struct rcu_head *rcu)
{
	kmem_cache_free(link_cache, container_of(rcu, struct nka_link, rcu));
}

void nka_link_free(struct nka_link *link)
{
	call_rcu(&link->rcu, free_now);
}

void nka_link_publish(struct nka_link *link)
{
	hash_add_rcu(nka_links, &link->node, (unsigned long)link->ctrl);
}

/* Gives up the caller's reference too, and returns once no wrapper is using the link. */
void nka_link_withdraw(struct nka_link *link)
{
	hash_del_rcu(&link->node);
	refcount_dec(&link->users);
	nka_link_put(link);
	wait_var_event(&link->users, !refcount_read(&link->users));
}

struct nka_link *nka_link_get(const struct nvme_ctrl *ctrl)
{
	struct nka_link *link;

	rcu_read_lock_sched();
	link = nka_link_find(ctrl);
	if (link && !refcount_inc_not_zero(&link->users))
		link = NULL;
	rcu_read_unlock_sched();
	return link;
}

/* Whether @set, which may be NULL or any driver's, belongs to a controller that has a link. */
bool nka_is_fabrics_set(const struct blk_mq_tag_set *set)
{
	bool found;

	rcu_read_lock_sched_notrace();
	found = set && nka_link_find(set->driver_data);
	rcu_read_unlock_sched_notrace();
	return found;
}

void nka_link_put(struct nka_link *link)
{
	if (!link || !refcount_dec_and_test(&link->users))
		return;
	/* wake_up_var() looks for a waiter without a lock. */
	smp_mb__after_atomic();
	wake_up_var(&link->users);
}

/* One of nvme-core's own work items. Holding the state, so that a teardown's flush comes after. */
void nka_queue_if_live(struct nvme_ctrl *ctrl, struct work_struct *work)
{
	unsigned long flags;

	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_LIVE)
		queue_work(nvme_wq, work);
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/* As an association begins or goes live, and after a notice of changed namespaces. */
void nka_link_namespaces_may_change(struct nka_link *link)
{
	WRITE_ONCE(link->ns_changed_at, jiffies);
	/* Pairs with the acquire in consider_path(). No two links ever share a value. */
	smp_store_release(&link->ns_generation, atomic_inc_return(&last_generation));
}

/* Gives a reconnect that held requests have kept waiting its fast_io_fail_tmo anew. */
void nka_fail_fast_restart(struct nvme_ctrl *ctrl)
{
	unsigned long flags;

	/* Holding the state, so that nvme-core's cancel comes afterwards. */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_CONNECTING && ctrl->opts &&
	    ctrl->opts->fast_io_fail_tmo >= 0) {
		/* nvme-core uses this helper too, whose workqueue differs between kernels. */
		cancel_delayed_work(&ctrl->failfast_work);
		schedule_delayed_work(&ctrl->failfast_work,
				      (unsigned long)max(ctrl->opts->fast_io_fail_tmo, 1) * HZ);
	}
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/* A kernel with more states ends associations in ways that the bridge does not know. */
#pragma GCC diagnostic error "-Wswitch"

bool nka_ctrl_deleting(struct nvme_ctrl *ctrl)
{
	enum nvme_ctrl_state state = READ_ONCE(ctrl->state);

	switch (state) {
	case NVME_CTRL_DELETING:
	case NVME_CTRL_DELETING_NOIO:
	case NVME_CTRL_DEAD:
		return true;
	case NVME_CTRL_NEW:
	case NVME_CTRL_LIVE:
	case NVME_CTRL_RESETTING:
	case NVME_CTRL_CONNECTING:
		break;
	}
	return false;
}
