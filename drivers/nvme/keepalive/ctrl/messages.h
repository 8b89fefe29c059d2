/* SPDX-License-Identifier: GPL-2.0 */
/* Kernel log lines and uevents about a controller. */
#ifndef NKA_CTRL_MESSAGES_H
#define NKA_CTRL_MESSAGES_H

#include <linux/ratelimit.h>

#include "ctrl.h"

__printf(3, 4) void nka_printk(struct nka_ctrl *ctrl, const char *level, const char *format, ...);
__printf(2, 3) void nka_warn(struct nka_ctrl *ctrl, const char *format, ...);
__printf(2, 3) void nka_uevent(struct nka_ctrl *ctrl, const char *format, ...);

void nka_messages_flush(void);
int nka_messages_init(void);
void nka_messages_exit(void);

#endif
