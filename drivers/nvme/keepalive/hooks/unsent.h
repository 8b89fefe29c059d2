/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_UNSENT_H
#define NKA_HOOKS_UNSENT_H

int nka_hook_unsent(void);

#endif
