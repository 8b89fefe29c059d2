// SPDX-License-Identifier: GPL-2.0
/* Linux 6.2 added the ftrace_regs accessors. They are macros on x86, and functions on arm64. */
#include <linux/ftrace.h>

#if !defined(ftrace_regs_get_argument)
typeof(ftrace_regs_get_argument) *probe;
#endif
