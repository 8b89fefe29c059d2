// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Shadows
 *
 * The module needs state of its own for each fabrics controller, and &struct nvme_ctrl has no room
 * for it. That state is the controller's shadow, a &struct nka_shadow. This file keeps the shadows
 * in a hash table, keyed by the address of the &struct nvme_ctrl, so that a hook can find one from
 * any context. A controller without a shadow, such as a PCIe one, is not protected by the module.
 *
 * hooks/attach.c creates and destroys the shadows. It calls nka_shadow_alloc() and
 * nka_shadow_publish() when a controller's device is added or the module is loaded. It calls
 * nka_shadow_unpublish() and nka_shadow_free() when the device is deleted or the module is
 * unloaded.
 *
 * There are two ways to look a shadow up:
 *
 * - nka_shadow_find() takes no reference and writes nothing, which suits the per-I/O path. Its
 *   result is valid only while preemption stays disabled.
 * - nka_shadow_get() takes a reference, and the caller may then sleep. nka_shadow_unpublish() waits
 *   for every such reference, so shadow->ctrl and shadow->owner stay valid until nka_shadow_put().
 *
 * The table is read under RCU. It has no lock of its own, because it changes only in the callbacks
 * of the class interface in hooks/attach.c, and the driver core runs those callbacks one at a time.
 *
 * The file ends with a few helpers that act on a &struct nvme_ctrl for hold/ and hooks/.
 */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "shadow.h"

struct hlist_head nka_shadows[1 << NKA_SHADOW_HASH_BITS];
/* The callbacks that the hooks report to. nka_host_attach() sets this before any hook runs. */
const struct nka_callbacks *nka_ops;

/* Shadows have their own slab cache, because kmalloc() would round their size up a long way. */
static struct kmem_cache *shadow_cache;
/*
 * The counter from which every shadow->ns_generation is taken, so that no two shadows ever have the
 * same value.
 */
static atomic_t last_generation;

/**
 * nka_shadows_init() - create the slab cache for shadows
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_shadows_init(void)
{
	shadow_cache = KMEM_CACHE(nka_shadow, 0);
	return shadow_cache ? 0 : -ENOMEM;
}

/**
 * nka_shadows_exit() - destroy the slab cache for shadows
 *
 * Every shadow must already have been passed to nka_shadow_free().
 *
 * Context: Sleeps.
 */
void nka_shadows_exit(void)
{
	rcu_barrier();
	kmem_cache_destroy(shadow_cache);
}

/**
 * nka_shadow_alloc() - allocate a shadow, which lookups do not find yet
 * @ctrl: a fabrics controller
 *
 * Context: May sleep.
 * Return: the shadow, with the one reference that belongs to the hash table, or NULL.
 */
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

static void free_shadow_rcu(struct rcu_head *rcu)
{
	kmem_cache_free(shadow_cache, container_of(rcu, struct nka_shadow, rcu));
}

/**
 * nka_shadow_free() - free a shadow after an RCU grace period
 * @shadow: a shadow that was never published, or that has been unpublished
 *
 * Context: Any context.
 */
void nka_shadow_free(struct nka_shadow *shadow)
{
	call_rcu(&shadow->rcu, free_shadow_rcu);
}

/**
 * nka_shadow_publish() - put a shadow in the hash table, where the hooks find it
 * @shadow: a fully initialised shadow
 *
 * Context: A callback of the class interface.
 */
void nka_shadow_publish(struct nka_shadow *shadow)
{
	hash_add_rcu(nka_shadows, &shadow->node, (unsigned long)shadow->ctrl);
}

/**
 * nka_shadow_unpublish() - take a shadow out of the hash table, and wait for its users
 * @shadow: the shadow, to which the caller has a reference from nka_shadow_get()
 *
 * Drops both the hash table's reference and the caller's. Returns when every other reference has
 * been dropped too.
 *
 * Context: A callback of the class interface. Sleeps.
 */
void nka_shadow_unpublish(struct nka_shadow *shadow)
{
	hash_del_rcu(&shadow->node);
	refcount_dec(&shadow->users);
	nka_shadow_put(shadow);
	wait_var_event(&shadow->users, !refcount_read(&shadow->users));
}

/**
 * nka_shadow_get() - look a controller's shadow up and take a reference
 * @ctrl: any controller; the pointer is only compared
 *
 * Context: Any context.
 * Return: the shadow, for nka_shadow_put(), or NULL if @ctrl has none.
 */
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

/**
 * nka_is_fabrics_set() - test whether a tag set belongs to a controller with a shadow
 * @set: the tag set of any block driver, or NULL
 *
 * nvme-core keeps the &struct nvme_ctrl in @set->driver_data. Another driver keeps something else
 * there, which is harmless because the pointer is never dereferenced.
 *
 * Context: Any context, including an ftrace callback.
 * Return: true if @set's controller has a shadow.
 */
bool nka_is_fabrics_set(const struct blk_mq_tag_set *set)
{
	bool found;

	rcu_read_lock_sched_notrace();
	found = set && nka_shadow_find(set->driver_data);
	rcu_read_unlock_sched_notrace();
	return found;
}

/**
 * nka_shadow_put() - drop a reference to a shadow
 * @shadow: the shadow, or NULL
 *
 * Context: Any context.
 */
void nka_shadow_put(struct nka_shadow *shadow)
{
	if (!shadow || !refcount_dec_and_test(&shadow->users))
		return;
	/*
	 * wake_up_var() checks for a waiter without a lock, so the decrement must be visible before
	 * that check.
	 */
	smp_mb__after_atomic();
	wake_up_var(&shadow->users);
}

/**
 * nka_queue_if_live() - queue one of nvme-core's work items, if the controller is live
 * @ctrl: the controller
 * @work: a work item in @ctrl, such as scan_work
 *
 * ctrl->lock keeps the state from changing until @work is queued. A teardown changes the state
 * before it flushes the work item, so its flush cannot miss @work.
 *
 * Context: Any context. Takes @ctrl->lock.
 */
void nka_queue_if_live(struct nvme_ctrl *ctrl, struct work_struct *work)
{
	unsigned long flags;

	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_LIVE)
		queue_work(nvme_wq, work);
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/**
 * nka_shadow_namespaces_may_change() - record that an NSID may now name another namespace
 * @shadow: the controller
 *
 * The hooks call this when an association begins or goes live, and when the controller has sent, or
 * may have sent, a notice of changed namespaces. A held write is then retried on this controller
 * only after hold/ns_verify.c has checked the namespace's identifiers again.
 *
 * Context: Any context.
 */
void nka_shadow_namespaces_may_change(struct nka_shadow *shadow)
{
	WRITE_ONCE(shadow->ns_changed_at, jiffies);
	/* Pairs with the acquire of ns_generation in hold/paths.c. */
	smp_store_release(&shadow->ns_generation, atomic_inc_return(&last_generation));
}

/**
 * nka_restart_fast_io_fail_tmo() - start a reconnecting controller's fast_io_fail_tmo afresh
 * @ctrl: the controller; nothing happens unless it is connecting and has that timeout
 *
 * Call this when held requests have delayed a reconnect. That delay could otherwise make
 * fast_io_fail_tmo expire, and fail I/O that would have succeeded on the stock driver.
 *
 * Context: Any context. Takes @ctrl->lock.
 */
void nka_restart_fast_io_fail_tmo(struct nvme_ctrl *ctrl)
{
	unsigned long flags;

	/*
	 * nvme-core cancels failfast_work after it changes the state. Holding ctrl->lock ensures
	 * that such a cancel comes after the work item is scheduled here.
	 */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_CONNECTING && ctrl->opts &&
	    ctrl->opts->fast_io_fail_tmo >= 0) {
		/*
		 * Use schedule_delayed_work(), as nvme-core does, in order to get the same
		 * workqueue. Which workqueue that is differs between kernels.
		 */
		cancel_delayed_work(&ctrl->failfast_work);
		schedule_delayed_work(&ctrl->failfast_work,
				      (unsigned long)max(ctrl->opts->fast_io_fail_tmo, 1) * HZ);
	}
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/*
 * Fail the build if the switch in nka_ctrl_deleting() misses a controller state. A kernel with a
 * new state may end associations in a way that the hooks do not know, so the module has to be
 * ported to it first.
 */
#pragma GCC diagnostic error "-Wswitch"

/**
 * nka_ctrl_deleting() - test whether a controller is being deleted
 * @ctrl: the controller
 *
 * Context: Any context.
 * Return: true in either of the deleting states, and in NVME_CTRL_DEAD.
 */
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
