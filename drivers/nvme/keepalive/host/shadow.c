// SPDX-License-Identifier: GPL-2.0
/* Finds the shadow of a controller, from any context. */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "shadow.h"

/* Changed only by the class interface, whose callbacks the driver core serialises. */
struct hlist_head nka_shadows[1 << NKA_SHADOW_HASH_BITS];
const struct nka_callbacks *nka_ops;

/* kmalloc() would round a shadow up by half its size. */
static struct kmem_cache *shadow_cache;
static atomic_t last_generation;

int nka_shadows_init(void)
{
	shadow_cache = KMEM_CACHE(nka_shadow, 0);
	return shadow_cache ? 0 : -ENOMEM;
}

void nka_shadows_exit(void)
{
	rcu_barrier();
	kmem_cache_destroy(shadow_cache);
}

struct nka_shadow *nka_shadow_alloc(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = kmem_cache_zalloc(shadow_cache, GFP_KERNEL);

	if (!shadow)
		return NULL;
	shadow->ctrl = ctrl;
	shadow->transport = nka_transport_named(ctrl->opts->transport);
	mutex_init(&shadow->lock);
	shadow->ns_generation = atomic_inc_return(&last_generation);
	refcount_set(&shadow->users, 1);
	return shadow;
}

static void free_now(struct rcu_head *rcu)
{
	kmem_cache_free(shadow_cache, container_of(rcu, struct nka_shadow, rcu));
}

void nka_shadow_free(struct nka_shadow *shadow)
{
	call_rcu(&shadow->rcu, free_now);
}

void nka_shadow_publish(struct nka_shadow *shadow)
{
	hash_add_rcu(nka_shadows, &shadow->node, (unsigned long)shadow->ctrl);
}

/* Gives up the caller's reference too, and returns once no wrapper is using the shadow. */
void nka_shadow_withdraw(struct nka_shadow *shadow)
{
	hash_del_rcu(&shadow->node);
	refcount_dec(&shadow->users);
	nka_shadow_put(shadow);
	wait_var_event(&shadow->users, !refcount_read(&shadow->users));
}

struct nka_shadow *nka_shadow_get(const struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;

	rcu_read_lock_sched();
	shadow = nka_shadow_find(ctrl);
	if (shadow && !refcount_inc_not_zero(&shadow->users))
		shadow = NULL;
	rcu_read_unlock_sched();
	return shadow;
}

/* Whether @set, which may be NULL or any driver's, belongs to a controller that has a shadow. */
bool nka_is_fabrics_set(const struct blk_mq_tag_set *set)
{
	bool found;

	rcu_read_lock_sched_notrace();
	found = set && nka_shadow_find(set->driver_data);
	rcu_read_unlock_sched_notrace();
	return found;
}

void nka_shadow_put(struct nka_shadow *shadow)
{
	if (!shadow || !refcount_dec_and_test(&shadow->users))
		return;
	/* wake_up_var() looks for a waiter without a lock. */
	smp_mb__after_atomic();
	wake_up_var(&shadow->users);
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
void nka_shadow_namespaces_may_change(struct nka_shadow *shadow)
{
	WRITE_ONCE(shadow->ns_changed_at, jiffies);
	/* Pairs with the acquire in consider_path(). No two links ever share a value. */
	smp_store_release(&shadow->ns_generation, atomic_inc_return(&last_generation));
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
