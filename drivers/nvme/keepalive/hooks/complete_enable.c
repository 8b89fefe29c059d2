// SPDX-License-Identifier: GPL-2.0
/* Hooks the I/O path, which PCIe disks share, only while a fabrics controller exists. */
#include "complete.h"
#include "complete_enable.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/* Unhooking takes a while, and a connect often follows a discovery. */
#define UNHOOK_DELAY	HZ

#ifdef NKA_HAVE_RQ_POLL
static int poll_nothing(struct request *rq, struct io_comp_batch *batch, unsigned int flags)
{
	nka_hook_leave();
	return 0;
}

static typeof(blk_rq_poll) poll_nothing;

/* io_uring polls for passthrough by the request, and teardown frees a held one's queue. */
static void notrace polling(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			    struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);

	/* Idle rather than held, which also covers the moment of release. */
	if (blk_mq_rq_state(rq) != MQ_RQ_IDLE ||
	    rq->q->tag_set->cmd_size < sizeof(struct nvme_request))
		return;
	preempt_disable_notrace();
	if (nka_shadow_find(nvme_req(rq)->ctrl))
		nka_hook_redirect(fregs, caller, poll_nothing);
	preempt_enable_notrace();
}
#endif

/* Each has a callback of its own, which is quicker than the shared one. */
static struct io_hook {
	const char *name;
	void *function;
	struct ftrace_ops ops;
} io_hooks[] = {
	{ "nvme_complete_rq", nvme_complete_rq,
	  { .func = nka_completing, .flags = NKA_FTRACE_FLAGS } },
#ifdef NKA_HAVE_RQ_POLL
	{ "blk_rq_poll", blk_rq_poll, { .func = polling, .flags = NKA_FTRACE_FLAGS } },
#endif
};

static DEFINE_MUTEX(watch_lock);
static unsigned int watchers, nr_hooked;

static int hook_all(void)
{
	for (; nr_hooked < ARRAY_SIZE(io_hooks); nr_hooked++) {
		struct io_hook *hook = &io_hooks[nr_hooked];
		int err = ftrace_set_filter_ip(&hook->ops, (unsigned long)hook->function, 0, 1) ?:
			  register_ftrace_function(&hook->ops);

		if (err)
			return nka_hook_explain(hook->name, err);
	}
	return 0;
}

static void unhook_all(void)
{
	while (nr_hooked)
		unregister_ftrace_function(&io_hooks[--nr_hooked].ops);
}

static void unhook_if_unused(struct work_struct *work)
{
	mutex_lock(&watch_lock);
	if (!watchers)
		unhook_all();
	mutex_unlock(&watch_lock);
}

static DECLARE_DELAYED_WORK(unhook_work, unhook_if_unused);

int nka_complete_hook_get(void)
{
	int err;

	mutex_lock(&watch_lock);
	err = hook_all();
	if (err)
		unhook_all();
	else
		watchers++;
	mutex_unlock(&watch_lock);
	return err;
}

void nka_complete_hook_put(void)
{
	mutex_lock(&watch_lock);
	if (!--watchers)
		mod_delayed_work(system_long_wq, &unhook_work, UNHOOK_DELAY);
	mutex_unlock(&watch_lock);
}

void nka_complete_hook_exit(void)
{
	unsigned int i;

	cancel_delayed_work_sync(&unhook_work);
	unhook_all();
	/* Only now: it leaves a dangling pointer behind. */
	for (i = 0; i < ARRAY_SIZE(io_hooks); i++)
		ftrace_free_filter(&io_hooks[i].ops);
}
