// SPDX-License-Identifier: GPL-2.0
/*
 * A reconnect and a rescan each freeze the I/O queues, and wait until they are
 * empty. These wrappers let both pass what has to be held as a request, so that
 * the path goes live when it would on the stock driver.
 */
#include <linux/delay.h>
#include <linux/kallsyms.h>

#include "freeze.h"
#include "hold/hold.h"
#include "host/ftrace.h"
#include "host/shadow.h"

#define POLL_MS		10

/*
 * Hardware queues can be added or removed only while no request exists. Returns
 * false if the new association is lost first: TCP ignores errors while it connects.
 */
static bool await_release(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	bool usable = true;

	/* The path is back, and on the stock driver this would be a successful reconnect. */
	cancel_delayed_work_sync(&ctrl->failfast_work);
	clear_bit(NVME_CTRL_FAILFAST_EXPIRED, &ctrl->flags);
	ctrl->nr_reconnects = 0;

	WRITE_ONCE(shadow->draining, true);
	while (usable && atomic_read(&shadow->nr_held_requests)) {
		msleep(POLL_MS);
		usable = !nka_disconnect_begun(shadow) && !nka_ctrl_deleting(ctrl);
	}
	WRITE_ONCE(shadow->draining, false);
	nka_fail_fast_restart(ctrl);
	return usable;
}

#ifdef NKA_HAVE_WAIT_FREEZE_OWN_TIMEOUT
/* Such a kernel cannot be asked to wait for less than io_timeout. */
#define FREEZE_STEP		LONG_MAX

static int wait_freeze(struct nvme_ctrl *ctrl, long timeout)
{
	return nvme_wait_freeze_timeout(ctrl);
}
#else
#define FREEZE_STEP		((long)msecs_to_jiffies(POLL_MS))
#define wait_freeze		nvme_wait_freeze_timeout
#endif

/* In steps, since a request that it is waiting for may come to be held. */
static bool drain_for_reconnect(struct nka_shadow *shadow, long timeout)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;

	for (; timeout > 0; timeout -= FREEZE_STEP) {
		if (atomic_read(&shadow->nr_held_requests)) {
			shadow->spare_queues = ctrl->tagset->nr_hw_queues == ctrl->queue_count - 1;
			if (shadow->spare_queues)
				return true;
			if (!await_release(shadow))
				return false;
		}
		if (wait_freeze(ctrl, FREEZE_STEP) > 0)
			return true;
	}
	return false;
}

#ifdef NKA_HAVE_WAIT_FREEZE_OWN_TIMEOUT
static int wrap_nvme_wait_freeze_timeout(struct nvme_ctrl *ctrl)
{
	long timeout = 1;
#else
static int wrap_nvme_wait_freeze_timeout(struct nvme_ctrl *ctrl, long timeout)
{
#endif
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	int drained = shadow ? drain_for_reconnect(shadow, timeout) : wait_freeze(ctrl, timeout);

	nka_shadow_put(shadow);
	nka_hook_leave();
	return drained;
}

static bool is_fabrics_set(void *set, unsigned long caller)
{
	return nka_is_fabrics_set(set);
}

/* With the number unchanged, this would only freeze the queues and map them as they are. */
static void wrap_blk_mq_update_nr_hw_queues(struct blk_mq_tag_set *set, int count)
{
	struct nka_shadow *shadow = nka_shadow_get(set->driver_data);
	bool spare = shadow && shadow->spare_queues;

	if (spare)
		shadow->spare_queues = false;
	else if (shadow && atomic_read(&shadow->nr_held_requests))
		await_release(shadow);
	nka_shadow_put(shadow);
	if (!spare)
		blk_mq_update_nr_hw_queues(set, count);
	nka_hook_leave();
}

/* nvme-core freezes a queue by this function only to update its limits in a scan. */
static bool is_rescan(void *queue, unsigned long caller)
{
	struct request_queue *q = queue;
	char name[KSYM_SYMBOL_LEN];

	/* A queue that has been destroyed can outlive its tag set. */
	if (blk_queue_dying(q) || !nka_is_fabrics_set(q->tag_set))
		return false;
	sprint_symbol_no_offset(name, caller);
	return strstarts(name, "nvme_");
}

static bool only_held_remain(struct request_queue *q)
{
	/*
	 * Read q_usage_counter first: a request stops counting as idle before it drops its
	 * reference. Until the counter is in atomic mode it includes PERCPU_COUNT_BIAS, so
	 * this returns false.
	 */
	unsigned long references = atomic_long_read_acquire(&q->q_usage_counter.data->count);

	return references <= nka_held_idle_on(q);
}

#ifdef NKA_HAVE_FREEZE_NOMEMSAVE
#define FREEZE_QUEUE blk_mq_freeze_queue_nomemsave
#else
#define FREEZE_QUEUE blk_mq_freeze_queue
#endif

static void freeze_for_rescan(struct request_queue *q)
{
	blk_freeze_queue_start(q);
	while (!blk_mq_freeze_queue_wait_timeout(q, msecs_to_jiffies(POLL_MS)) &&
	       !only_held_remain(q))
		;
	nka_hook_leave();
}

/* A change in the type of one of these must stop the build. */
static typeof(nvme_wait_freeze_timeout) wrap_nvme_wait_freeze_timeout;
static typeof(blk_mq_update_nr_hw_queues) wrap_blk_mq_update_nr_hw_queues;
static typeof(FREEZE_QUEUE) freeze_for_rescan;

int nka_hook_freezes(void)
{
	static const struct nka_hook hooks[] = {
		NKA_WRAP(nvme_wait_freeze_timeout),
		{ "blk_mq_update_nr_hw_queues", blk_mq_update_nr_hw_queues,
		  wrap_blk_mq_update_nr_hw_queues, is_fabrics_set },
		{ __stringify(FREEZE_QUEUE), FREEZE_QUEUE, freeze_for_rescan, is_rescan },
	};

	return nka_hooks_add(hooks, ARRAY_SIZE(hooks));
}
