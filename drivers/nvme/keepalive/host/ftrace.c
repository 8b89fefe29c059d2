// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Hooking kernel functions
 *
 * nvme-core has no notifiers for the events that the module has to see, so the module redirects
 * kernel functions with ftrace, as a live patch does. A hook pairs one kernel function (the
 * "original") with a wrapper. The wrapper is a function in this module that has the same type as
 * the original, and runs instead of it.
 *
 * A call of a hooked function takes these steps:
 *
 * 1. ftrace calls redirect_to_wrapper() at the entry of the original. That callback finds the hook.
 *    If the hook has an ->applies() function, the call is redirected only if that function returns
 *    true.
 * 2. nka_hook_redirect() counts the call in nka_wrappers_running, and points the saved instruction
 *    pointer at the wrapper.
 * 3. The wrapper runs once the ftrace callback has returned. It has the caller's arguments and the
 *    caller's context, so it may sleep if the original may.
 * 4. The wrapper usually calls the original. That call is not redirected, because its return
 *    address is in this module.
 * 5. The wrapper calls nka_hook_leave(), so that an unload can tell when no wrapper is running.
 *
 * All the hooks in this file's table share one &struct ftrace_ops. Each hooked function that runs
 * for every I/O has a separate &struct ftrace_ops, in hooks/complete_enable.c.
 *
 * There is no lock. The table only grows, its writers run one at a time, and a release store of
 * nr_hooks publishes each new entry to the callback.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/rcupdate.h>
#include <linux/wait_bit.h>

#include "ftrace.h"

#define MAX_HOOKS	20
/*
 * The most bytes by which the address that ftrace passes to a callback can lie past the start of
 * the function. ftrace passes the address of the patched instruction, which can follow a landing
 * pad such as ENDBR or BTI.
 */
#define ENTRY_BYTES	16

/* The number of redirected calls whose wrapper has not yet called nka_hook_leave() */
atomic_t nka_wrappers_running;

static struct nka_hook hooks[MAX_HOOKS];
static unsigned int nr_hooks;
static bool ops_registered;

/*
 * The ftrace callback of every hook in hooks[]. It finds the hook whose function contains @ip, and
 * redirects the call if that hook applies. Short functions can lie so close together that several
 * begin within ENTRY_BYTES before @ip. @ip is then in the function with the highest address.
 */
static void notrace redirect_to_wrapper(unsigned long ip, unsigned long caller,
					struct ftrace_ops *ops, struct ftrace_regs *fregs)
{
	/* Pairs with the release in add_one_hook(). */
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
	.func = redirect_to_wrapper,
	.flags = NKA_FTRACE_FLAGS,
};

/**
 * nka_hook_leave() - count a wrapper as finished
 *
 * Every wrapper calls this last. Doing so also keeps the compiler from turning the wrapper's call
 * of the original into a tail call. A tail call would have a return address outside the module, and
 * so would be redirected to the wrapper again.
 *
 * Context: Any context.
 */
void nka_hook_leave(void)
{
	if (atomic_dec_and_test(&nka_wrappers_running))
		wake_up_var(&nka_wrappers_running);
}

/**
 * nka_hook_report_error() - say in the kernel log why a function cannot be hooked
 * @name: what was to be hooked
 * @err: the result from ftrace; nothing is logged for 0
 *
 * Context: Any context.
 * Return: @err.
 */
int nka_hook_report_error(const char *name, int err)
{
	if (err == -EBUSY)
		pr_err("cannot hook %s: kernel.ftrace_enabled is 0, or a live patch or probe already redirects it\n",
		       name);
	else if (err)
		pr_err("cannot hook %s: ftrace error %d\n", name, err);
	return err;
}

static int add_one_hook(const struct nka_hook *hook)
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
		return nka_hook_report_error(hook->name, err);
	hooks[nr_hooks] = *hook;
	/* Publishes the new entry. Pairs with the acquire in redirect_to_wrapper(). */
	smp_store_release(&nr_hooks, nr_hooks + 1);
	return 0;
}

/**
 * nka_hooks_add() - add hooks to the shared table
 * @table: the hooks, which are copied. A function that is already hooked is skipped.
 * @count: the number of entries in @table
 *
 * The hooks take effect at nka_hooks_start(), or at once if nka_hooks_start() has already been
 * called.
 *
 * Context: May sleep. Calls must not run concurrently.
 * Return: 0, or a negative errno for the first hook that failed. Earlier hooks stay in the table.
 */
int nka_hooks_add(const struct nka_hook *table, unsigned int count)
{
	int err = 0;

	while (count-- && !err)
		err = add_one_hook(table++);
	return err;
}

/**
 * nka_hooks_start() - begin to redirect the functions that nka_hooks_add() has added
 *
 * Context: May sleep.
 * Return: 0 or a negative errno.
 */
int nka_hooks_start(void)
{
	int err = nka_hook_report_error("nvme-core", register_ftrace_function(&hook_ops));

	ops_registered = !err;
	return err;
}

/**
 * nka_hooks_remove() - remove the hooks, and wait until no task is in any wrapper
 *
 * The caller must already have unregistered every other &struct ftrace_ops that uses
 * nka_hook_redirect(), or else new calls could still enter a wrapper.
 *
 * Context: Sleeps.
 */
void nka_hooks_remove(void)
{
	if (ops_registered)
		unregister_ftrace_function(&hook_ops);
	ftrace_free_filter(&hook_ops);
	wait_var_event(&nka_wrappers_running, !atomic_read(&nka_wrappers_running));
	/* After nka_hook_leave(), a wrapper still runs module code until it has returned. */
	synchronize_rcu_tasks();
}
