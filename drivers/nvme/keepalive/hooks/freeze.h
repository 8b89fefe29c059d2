/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_FREEZE_H
#define NKA_HOOKS_FREEZE_H

int nka_hook_freezes(void);

#endif
