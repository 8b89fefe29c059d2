// SPDX-License-Identifier: GPL-2.0
/* The lock, the workqueue and the memory that all controllers share. */
#include <linux/slab.h>

#include "assoc.h"

DEFINE_SPINLOCK(nka_lock);

/* Both are near a power of two in size, past which kmalloc() would double them. */
struct kmem_cache *nka_ctrl_cache, *nka_assoc_cache;

static struct workqueue_struct *ctrl_wq;

void nka_ctrl_queue(struct nka_ctrl *ctrl)
{
	queue_work(ctrl_wq, &ctrl->work);
}

void nka_ctrl_kick(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->attach_state != NKA_CTRL_ATTACHING && ctrl->attach_state != NKA_CTRL_DEAD)
		nka_ctrl_queue(ctrl);
}

int nka_ctrls_init(void)
{
	/* Unbound, so that a CPU hog cannot keep a Keep Alive waiting. */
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

void nka_ctrls_exit(void)
{
	destroy_workqueue(ctrl_wq);
	kmem_cache_destroy(nka_assoc_cache);
	kmem_cache_destroy(nka_ctrl_cache);
}
