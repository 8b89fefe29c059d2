// SPDX-License-Identifier: GPL-2.0
/*
 * Redirects functions with ftrace. The callback only picks a wrapper, which
 * then runs in the caller's own context and may sleep if the original may.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/rcupdate.h>
#include <linux/wait_bit.h>

#include "ftrace.h"

#define MAX_HOOKS	20
/* ftrace reports its patch site, which may follow a landing pad. */
#define ENTRY_BYTES	16

atomic_t nka_wrappers_running;

static struct nka_hook hooks[MAX_HOOKS];
static unsigned int nr_hooks;
static bool started;

static void notrace dispatch(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			     struct ftrace_regs *fregs)
{
	/* Pairs with the release in add(). */
	unsigned int i = smp_load_acquire(&nr_hooks);
	const struct nka_hook *nearest = NULL;

	while (i--)
		if (ip - (unsigned long)hooks[i].function < ENTRY_BYTES &&
		    (!nearest || hooks[i].function > nearest->function))
			nearest = &hooks[i];

	if (!nearest)
		return;
	if (!nearest->applies ||
	    nearest->applies((void *)ftrace_regs_get_argument(fregs, 0), caller))
		nka_hook_redirect(fregs, caller, nearest->wrapper);
}

static struct ftrace_ops hook_ops = {
	.func = dispatch,
	.flags = NKA_FTRACE_FLAGS,
};

/* Coming last, this also keeps the call of the original from being a tail call. */
void nka_hook_leave(void)
{
	if (atomic_dec_and_test(&nka_wrappers_running))
		wake_up_var(&nka_wrappers_running);
}

int nka_hook_explain(const char *name, int err)
{
	if (err == -EBUSY)
		pr_err("cannot hook %s: kernel.ftrace_enabled is 0, or a live patch or probe already redirects it\n",
		       name);
	else if (err)
		pr_err("cannot hook %s: ftrace error %d\n", name, err);
	return err;
}

static int add(const struct nka_hook *hook)
{
	unsigned int i;
	int err;

	for (i = 0; i < nr_hooks; i++)
		if (hooks[i].function == hook->function)
			return 0;
	if (WARN_ON(nr_hooks == MAX_HOOKS))
		return -ENOSPC;
	err = ftrace_set_filter_ip(&hook_ops, (unsigned long)hook->function, 0, 0);
	if (err)
		return nka_hook_explain(hook->name, err);
	hooks[nr_hooks] = *hook;
	/* Pairs with the acquire in dispatch(). */
	smp_store_release(&nr_hooks, nr_hooks + 1);
	return 0;
}

/* Adds those that are new, before or after the start. One caller at a time. */
int nka_hooks_add(const struct nka_hook *table, unsigned int count)
{
	int err = 0;

	while (count-- && !err)
		err = add(table++);
	return err;
}

int nka_hooks_start(void)
{
	int err = nka_hook_explain("nvme-core", register_ftrace_function(&hook_ops));

	started = !err;
	return err;
}

/* Returns once no CPU is in any wrapper. Other redirections must have stopped. */
void nka_hooks_remove(void)
{
	if (started)
		unregister_ftrace_function(&hook_ops);
	ftrace_free_filter(&hook_ops);
	wait_var_event(&nka_wrappers_running, !atomic_read(&nka_wrappers_running));
	/* A wrapper still has to return after nka_hook_leave(). */
	synchronize_rcu_tasks();
}
