/* SPDX-License-Identifier: GPL-2.0 */
/* Letting go of controllers, when one is deleted or when the module is unloaded. */
#ifndef NKA_DETACH_H
#define NKA_DETACH_H

#include <linux/types.h>

struct nka_ctrl;

void nka_ctrl_mark_attached(struct nka_ctrl *ctrl);
void nka_ctrl_detach_sync(struct nka_ctrl *ctrl, bool removed);
void nka_prepare_to_unload(void);
void nka_warn_of_unprotected(void);

#endif
