// SPDX-License-Identifier: GPL-2.0
/*
 * Turns the hooks on the I/O path, nvme_complete_rq() and blk_rq_poll(), on and off. PCIe disks
 * call the same functions and would pay for the hooks, so the hooks are registered only while a
 * fabrics controller exists or the module is loading, and for UNHOOK_DELAY afterwards.
 */
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/*
 * How long the hooks stay after the last fabrics controller has gone. The delay avoids
 * unregistering the hooks, which is slow, only to register them again: a connect often follows
 * right after a discovery controller is deleted.
 */
#define UNHOOK_DELAY	HZ

#ifdef NKA_HAVE_RQ_POLL
/* Runs in place of blk_rq_poll(), and reports that no completion was found. */
static int skip_rq_poll(struct request *rq, struct io_comp_batch *batch, unsigned int flags)
{
	nka_hook_leave();
	return 0;
}

static typeof(blk_rq_poll) skip_rq_poll;

/*
 * The ftrace callback on blk_rq_poll(), with which io_uring polls for a passthrough request. The
 * callback keeps a held request from being polled, because the poll would use a transport queue
 * that the teardown frees.
 */
static void notrace rq_poll_callback(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
				     struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);

	/*
	 * Recognise a held request by its state, MQ_RQ_IDLE. The flag NKA_REQ_HELD will not do,
	 * because it is cleared a moment before a released request is completed or requeued. @rq
	 * can belong to any block driver, so also check that its private data is large enough to be
	 * read through nvme_req().
	 */
	if (blk_mq_rq_state(rq) != MQ_RQ_IDLE ||
	    rq->q->tag_set->cmd_size < sizeof(struct nvme_request))
		return;
	preempt_disable_notrace();
	if (nka_shadow_find(nvme_req(rq)->ctrl))
		nka_hook_redirect(fregs, caller, skip_rq_poll);
	preempt_enable_notrace();
}
#endif

/*
 * The hooked functions that run for every I/O. Each has its own ftrace_ops and callback, because
 * the shared callback in host/ftrace.c has to search a table, which is slower.
 */
static struct io_hook {
	const char *name;
	void *function;
	struct ftrace_ops ops;
} io_hooks[] = {
	{ "nvme_complete_rq", nvme_complete_rq,
	  { .func = nka_complete_rq_callback, .flags = NKA_FTRACE_FLAGS } },
#ifdef NKA_HAVE_RQ_POLL
	{ "blk_rq_poll", blk_rq_poll, { .func = rq_poll_callback, .flags = NKA_FTRACE_FLAGS } },
#endif
};

/*
 * Guards both counters. nr_users counts the nka_complete_hook_get() calls that have not been
 * undone, and nr_hooked counts the entries of io_hooks[] that are registered.
 */
static DEFINE_MUTEX(io_hooks_lock);
static unsigned int nr_users, nr_hooked;

static int register_io_hooks(void)
{
	for (; nr_hooked < ARRAY_SIZE(io_hooks); nr_hooked++) {
		struct io_hook *hook = &io_hooks[nr_hooked];
		int err = ftrace_set_filter_ip(&hook->ops, (unsigned long)hook->function, 0, 1) ?:
			  register_ftrace_function(&hook->ops);

		if (err)
			return nka_hook_report_error(hook->name, err);
	}
	return 0;
}

static void unregister_io_hooks(void)
{
	while (nr_hooked)
		unregister_ftrace_function(&io_hooks[--nr_hooked].ops);
}

static void unhook_if_unused(struct work_struct *work)
{
	mutex_lock(&io_hooks_lock);
	if (!nr_users)
		unregister_io_hooks();
	mutex_unlock(&io_hooks_lock);
}

static DECLARE_DELAYED_WORK(unhook_work, unhook_if_unused);

/* Registers the hooks if necessary, and counts one more user. Returns 0 or an errno. May sleep. */
int nka_complete_hook_get(void)
{
	int err;

	mutex_lock(&io_hooks_lock);
	err = register_io_hooks();
	if (err)
		unregister_io_hooks();
	else
		nr_users++;
	mutex_unlock(&io_hooks_lock);
	return err;
}

/*
 * Undoes nka_complete_hook_get(). If no user is left, the hooks are unregistered after
 * UNHOOK_DELAY. May sleep.
 */
void nka_complete_hook_put(void)
{
	mutex_lock(&io_hooks_lock);
	if (!--nr_users)
		mod_delayed_work(system_long_wq, &unhook_work, UNHOOK_DELAY);
	mutex_unlock(&io_hooks_lock);
}

/*
 * Unregisters the hooks at once, for the unload. Every user must already have called
 * nka_complete_hook_put(). May sleep.
 */
void nka_complete_hook_exit(void)
{
	unsigned int i;

	cancel_delayed_work_sync(&unhook_work);
	unregister_io_hooks();
	/*
	 * Free the filters only here, not each time the hooks are unregistered.
	 * ftrace_free_filter() leaves a dangling pointer in the ftrace_ops, which therefore cannot
	 * be used again.
	 */
	for (i = 0; i < ARRAY_SIZE(io_hooks); i++)
		ftrace_free_filter(&io_hooks[i].ops);
}
