/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_FTRACE_H
#define NKA_HOST_FTRACE_H

#include <linux/module.h>

#include "compat.h"

/* IPMODIFY keeps other redirectors out; PERMANENT keeps ftrace from being turned off. */
#define NKA_FTRACE_FLAGS	(FTRACE_OPS_FL_IPMODIFY | FTRACE_OPS_FL_PERMANENT)

/**
 * struct nka_hook - a rarely called function, and what runs instead
 * @name: for messages
 * @function: the original
 * @wrapper: of the same type. It may call the original, and ends in nka_hook_leave().
 * @applies: if set, decides from the first argument and the caller; must not sleep
 */
struct nka_hook {
	const char *name;
	void *function;
	void *wrapper;
	bool (*applies)(void *argument, unsigned long caller);
};

#define NKA_WRAP(original) { #original, original, wrap_##original }

extern atomic_t nka_wrappers_running;

/* The module's own calls reach the original. */
static __always_inline void nka_hook_redirect(struct ftrace_regs *fregs, unsigned long caller,
					      void *wrapper)
{
	if (nka_is_own_text(caller))
		return;
	atomic_inc(&nka_wrappers_running);
	ftrace_regs_set_instruction_pointer(fregs, (unsigned long)wrapper);
}

void nka_hook_leave(void);
int nka_hook_explain(const char *name, int err);
int nka_hooks_add(const struct nka_hook *table, unsigned int count);
int nka_hooks_start(void);
void nka_hooks_remove(void);

#endif
