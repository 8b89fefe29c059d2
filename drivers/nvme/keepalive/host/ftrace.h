/* SPDX-License-Identifier: GPL-2.0 */
/* Redirects kernel functions to the module's wrappers. ftrace.c explains how. */
#ifndef NKA_HOST_FTRACE_H
#define NKA_HOST_FTRACE_H

#include <linux/module.h>

#include "compat.h"

/*
 * With IPMODIFY, ftrace refuses a second redirection of the same function, such as a live patch.
 * With PERMANENT, ftrace refuses kernel.ftrace_enabled=0. A second redirection or a disabled ftrace
 * would bypass the hook.
 */
#define NKA_FTRACE_FLAGS	(FTRACE_OPS_FL_IPMODIFY | FTRACE_OPS_FL_PERMANENT)

/**
 * struct nka_hook - a kernel function in ftrace.c's table, and the wrapper that runs instead
 * @name: the function's name, for error messages
 * @function: the original function
 * @wrapper: has the same type as @function, and may call it. Must call nka_hook_leave() last.
 * @applies: if set, only the calls for which it returns true are redirected. It gets the call's
 *	first argument and return address. It runs in the ftrace callback, so it must not sleep.
 */
struct nka_hook {
	const char *name;
	void *function;
	void *wrapper;
	bool (*applies)(void *argument, unsigned long caller);
};

/* Initialises a struct nka_hook that redirects every call of foo() to wrap_foo(). */
#define NKA_WRAP(original) { #original, original, wrap_##original }

extern atomic_t nka_wrappers_running;

/**
 * nka_hook_redirect() - make a traced call continue in a wrapper
 * @fregs: the registers that ftrace has saved
 * @caller: the call's return address
 * @wrapper: the function to run instead of the original
 *
 * A call that comes from this module is not redirected, so that a wrapper can call the original
 * function.
 *
 * Context: An ftrace callback that was registered with NKA_FTRACE_FLAGS.
 */
static __always_inline void nka_hook_redirect(struct ftrace_regs *fregs, unsigned long caller,
					      void *wrapper)
{
	if (nka_is_own_text(caller))
		return;
	atomic_inc(&nka_wrappers_running);
	ftrace_regs_set_instruction_pointer(fregs, (unsigned long)wrapper);
}

void nka_hook_leave(void);
int nka_hook_report_error(const char *name, int err);
int nka_hooks_add(const struct nka_hook *table, unsigned int count);
int nka_hooks_start(void);
void nka_hooks_remove(void);

#endif
