/* SPDX-License-Identifier: GPL-2.0 */
/* Functions that are private to hooks/. Other folders include only init.h and aer.h. */
#ifndef NKA_HOOKS_HOOKS_H
#define NKA_HOOKS_HOOKS_H

#include <linux/types.h>

struct device;
struct ftrace_ops;
struct ftrace_regs;
struct nka_shadow;

/* aer.c */
void nka_aer_init(struct nka_shadow *shadow, bool adopted);

/* association.c */
int nka_association_open(struct nka_shadow *shadow);
void nka_association_adopt(struct nka_shadow *shadow);
void nka_association_end(struct nka_shadow *shadow);

/* complete.c */
void nka_complete_rq_callback(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			      struct ftrace_regs *fregs);

/* complete_enable.c */
int nka_complete_hook_get(void);
void nka_complete_hook_put(void);
void nka_complete_hook_exit(void);

/* attach.c */
int nka_watch_nvme_class(struct device *any_ctrl);
int nka_attach_all(void);
void nka_detach_all(void);

/*
 * Each function below passes the hooks of one file (aer.c, ctrl_state.c and so on) to
 * nka_hooks_add(), and returns 0 or a negative errno.
 */
int nka_hook_aer(void);
int nka_hook_ctrl_state(void);
int nka_hook_unsent(void);
int nka_hook_teardown(void);
int nka_hook_freezes(void);

#endif
