// SPDX-License-Identifier: GPL-2.0
/* The lock and the workqueue that all controllers share. */
#include "ctrl.h"

DEFINE_SPINLOCK(nka_lock);

static struct workqueue_struct *ctrl_wq;

void nka_ctrl_queue(struct nka_ctrl *ctrl)
{
	queue_work(ctrl_wq, &ctrl->work);
}

void nka_ctrl_kick(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->presence != NKA_CTRL_ARRIVING && ctrl->presence != NKA_CTRL_DEAD)
		nka_ctrl_queue(ctrl);
}

int nka_ctrls_init(void)
{
	/* Unbound, so that a CPU hog cannot keep a Keep Alive waiting. */
	ctrl_wq = alloc_workqueue("nvme-keepalive", WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM, 0);
	return ctrl_wq ? 0 : -ENOMEM;
}

void nka_ctrls_exit(void)
{
	destroy_workqueue(ctrl_wq);
}
