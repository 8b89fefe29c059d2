// SPDX-License-Identifier: GPL-2.0
/* What all controllers share: the workqueue for their work items, and two slab caches. */
#include <linux/slab.h>

#include "assoc.h"

/*
 * struct nka_ctrl and struct nka_assoc have their own slab caches, to save memory. The size of each
 * is close to a power of two. If a structure is just over such a size, kmalloc() rounds it up to
 * nearly twice as much.
 */
struct kmem_cache *nka_ctrl_cache, *nka_assoc_cache;

static struct workqueue_struct *ctrl_wq;

/**
 * nka_ctrl_queue() - queue a controller's work item without checking its attach state
 * @ctrl: the controller
 *
 * This is for the controller's hrtimer, whose callback does not take nka_lock. Other code calls
 * nka_ctrl_kick().
 *
 * Context: Any context.
 */
void nka_ctrl_queue(struct nka_ctrl *ctrl)
{
	queue_work(ctrl_wq, &ctrl->work);
}

/**
 * nka_ctrl_kick() - make a controller's work item run, so that it acts on a change of state
 * @ctrl: the controller
 *
 * Does nothing while @ctrl is still being set up, or once it is about to be freed.
 *
 * Context: The caller holds nka_lock.
 */
void nka_ctrl_kick(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->attach_state != NKA_CTRL_ATTACHING && ctrl->attach_state != NKA_CTRL_DEAD)
		nka_ctrl_queue(ctrl);
}

/**
 * nka_ctrls_init() - create the controllers' workqueue and slab caches
 *
 * Context: Module load. May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_ctrls_init(void)
{
	/* The workqueue is unbound so that a task which hogs one CPU cannot delay a Keep Alive. */
	ctrl_wq = alloc_workqueue("nvme-keepalive", WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM, 0);
	if (!ctrl_wq)
		return -ENOMEM;
	nka_ctrl_cache = KMEM_CACHE(nka_ctrl, 0);
	nka_assoc_cache = KMEM_CACHE(nka_assoc, 0);
	if (nka_ctrl_cache && nka_assoc_cache)
		return 0;
	nka_ctrls_exit();
	return -ENOMEM;
}

/**
 * nka_ctrls_exit() - destroy the controllers' workqueue and slab caches
 *
 * Context: May sleep. Every struct nka_ctrl must have been freed.
 */
void nka_ctrls_exit(void)
{
	destroy_workqueue(ctrl_wq);
	kmem_cache_destroy(nka_assoc_cache);
	kmem_cache_destroy(nka_ctrl_cache);
}
