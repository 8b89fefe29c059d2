/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_COMPLETE_H
#define NKA_HOOKS_COMPLETE_H

struct ftrace_ops;
struct ftrace_regs;

void nka_completing(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
		    struct ftrace_regs *fregs);

#endif
