/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_COMPLETION_H
#define NKA_BRIDGE_COMPLETION_H

struct ftrace_ops;
struct ftrace_regs;

void nka_completing(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
		    struct ftrace_regs *fregs);

#endif
