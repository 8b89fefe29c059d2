// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Queue freezes and held requests
 *
 * Most lost writes give up their bios, and their requests end at once. Some commands, such as
 * passthrough and dm-multipath's requests, have to be held as requests. Each held request keeps a
 * reference to its queue's q_usage_counter, so a freeze of that queue cannot finish until the
 * recovery wait is over. A reconnect and a namespace rescan both freeze the I/O queues. The
 * wrappers here let the reconnect or rescan go on despite held requests, so that the path becomes
 * usable as early as on the stock driver.
 *
 * A reconnect on TCP or RDMA starts a freeze, waits for it in nvme_wait_freeze_timeout(), and then
 * calls blk_mq_update_nr_hw_queues(). If requests are held, there are two cases:
 *
 * - The number of I/O queues is unchanged, as it usually is. The update then has nothing to do. So
 *   nvme_wait_freeze_timeout() is made to return success at once, and the update is skipped
 *   (shadow->skip_queue_update).
 * - The number has changed. blk-mq can change the number only while no request exists, so the
 *   reconnect has to wait for the held requests. Meanwhile shadow->draining is set. That flag lets
 *   hold/ send each request again when its recovery wait is over, although the controller is not
 *   yet live.
 *
 * A rescan calls blk_mq_freeze_queue() in order to update a namespace's queue limits.
 * freeze_for_rescan() runs instead, and stops waiting once every remaining request is held and
 * cannot be affected by a new limit.
 *
 * The wrappers sleep and poll, and hold no lock of the module's while they do. Only the task that
 * is reconnecting the controller writes shadow->skip_queue_update and shadow->draining.
 */
#include <linux/delay.h>
#include <linux/kallsyms.h>

#include "hold/hold.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"

#define POLL_MS		10

/*
 * Makes a reconnect wait until none of the controller's I/O requests is held, because blk-mq can
 * add or remove hardware queues only while no request exists. Returns true when none is held.
 * Returns false early if the module begins to disconnect the new association, or if a delete
 * begins. This function has to poll for those two events, because nvme-tcp starts no error recovery
 * while it is connecting.
 */
static bool await_held_requests(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	bool usable = true;

	/*
	 * The controller is reachable again, and on the stock driver the reconnect would now
	 * succeed. So do not let the time spent in this function count towards fast_io_fail_tmo or
	 * ctrl_loss_tmo.
	 */
	cancel_delayed_work_sync(&ctrl->failfast_work);
	clear_bit(NVME_CTRL_FAILFAST_EXPIRED, &ctrl->flags);
	ctrl->nr_reconnects = 0;

	WRITE_ONCE(shadow->draining, true);
	while (usable && atomic_read(&shadow->nr_held_requests)) {
		msleep(POLL_MS);
		usable = !nka_disconnect_begun(shadow) && !nka_ctrl_deleting(ctrl);
	}
	WRITE_ONCE(shadow->draining, false);
	nka_restart_fast_io_fail_tmo(ctrl);
	return usable;
}

#ifdef NKA_HAVE_WAIT_FREEZE_OWN_TIMEOUT
/*
 * On this kernel nvme_wait_freeze_timeout() takes no timeout and waits for up to io_timeout. Short
 * steps are therefore impossible. FREEZE_STEP is so large that the loop in drain_for_reconnect()
 * runs only once.
 */
#define FREEZE_STEP		LONG_MAX

static int call_wait_freeze_timeout(struct nvme_ctrl *ctrl, long timeout)
{
	return nvme_wait_freeze_timeout(ctrl);
}
#else
#define FREEZE_STEP		((long)msecs_to_jiffies(POLL_MS))
#define call_wait_freeze_timeout nvme_wait_freeze_timeout
#endif

/*
 * Waits for the frozen I/O queues to drain, as nvme_wait_freeze_timeout() does. If requests are
 * held and the number of queues is unchanged, it sets shadow->skip_queue_update instead of waiting.
 * It waits in short steps, because a request in flight may be lost and become held meanwhile.
 * Returns true if the reconnect may go on.
 */
static bool drain_for_reconnect(struct nka_shadow *shadow, long timeout)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;

	for (; timeout > 0; timeout -= FREEZE_STEP) {
		if (atomic_read(&shadow->nr_held_requests)) {
			shadow->skip_queue_update =
				ctrl->tagset->nr_hw_queues == ctrl->queue_count - 1;
			if (shadow->skip_queue_update)
				return true;
			if (!await_held_requests(shadow))
				return false;
		}
		if (call_wait_freeze_timeout(ctrl, FREEZE_STEP) > 0)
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
	int drained = shadow ? drain_for_reconnect(shadow, timeout) :
			       call_wait_freeze_timeout(ctrl, timeout);

	nka_shadow_put(shadow);
	nka_hook_leave();
	return drained;
}

static bool is_fabrics_set(void *set, unsigned long caller)
{
	return nka_is_fabrics_set(set);
}

/*
 * Skips the update if drain_for_reconnect() has found the number of queues unchanged. Such an
 * update would change nothing, but it would freeze the queues and so wait for the held requests. If
 * the update is not skipped, await_held_requests() first waits until no request is held.
 */
static void wrap_blk_mq_update_nr_hw_queues(struct blk_mq_tag_set *set, int count)
{
	struct nka_shadow *shadow = nka_shadow_get(set->driver_data);
	bool skip = shadow && shadow->skip_queue_update;

	if (skip)
		shadow->skip_queue_update = false;
	else if (shadow && atomic_read(&shadow->nr_held_requests))
		await_held_requests(shadow);
	nka_shadow_put(shadow);
	if (!skip)
		blk_mq_update_nr_hw_queues(set, count);
	nka_hook_leave();
}

/*
 * Returns true if this call of blk_mq_freeze_queue() comes from a namespace scan on a fabrics
 * controller. It is enough that the caller's symbol name begins with "nvme_", because nvme-core
 * calls that function only during a scan, to update the queue's limits.
 */
static bool is_rescan(void *queue, unsigned long caller)
{
	struct request_queue *q = queue;
	char name[KSYM_SYMBOL_LEN];

	/* Test for a dying queue first, because its q->tag_set may already have been freed. */
	if (blk_queue_dying(q) || !nka_is_fabrics_set(q->tag_set))
		return false;
	sprint_symbol_no_offset(name, caller);
	return strstarts(name, "nvme_");
}

/*
 * Returns true if the only references left on @q belong to held requests that a change of the
 * queue's limits cannot affect. The limits cannot affect passthrough and dm-multipath requests,
 * because the block layer never splits such requests.
 */
static bool only_held_remain(struct request_queue *q)
{
	/*
	 * Read q_usage_counter first, and call nka_held_idle_on() second. In the opposite order, a
	 * held request could be released and complete between the two reads. It would then be
	 * counted as held but have no reference, which would hide the reference of another request
	 * that is in flight.
	 *
	 * Until q_usage_counter has switched to atomic mode, it includes PERCPU_COUNT_BIAS, which
	 * makes this function return false.
	 */
	unsigned long references = atomic_long_read_acquire(&q->q_usage_counter.data->count);

	return references <= nka_held_idle_on(q);
}

#ifdef NKA_HAVE_FREEZE_NOMEMSAVE
#define FREEZE_QUEUE blk_mq_freeze_queue_nomemsave
#else
#define FREEZE_QUEUE blk_mq_freeze_queue
#endif

/*
 * Runs instead of blk_mq_freeze_queue() during a namespace scan. It waits until @q has drained, or
 * until only_held_remain() finds that nothing is left but held requests that new queue limits
 * cannot affect.
 */
static void freeze_for_rescan(struct request_queue *q)
{
	blk_freeze_queue_start(q);
	while (!blk_mq_freeze_queue_wait_timeout(q, msecs_to_jiffies(POLL_MS)) &&
	       !only_held_remain(q))
		;
	nka_hook_leave();
}

/* These redeclarations stop the build if a wrapper's type differs from its original's. */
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
