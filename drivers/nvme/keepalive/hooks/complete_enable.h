/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_COMPLETE_ENABLE_H
#define NKA_HOOKS_COMPLETE_ENABLE_H

int nka_complete_hook_get(void);
void nka_complete_hook_put(void);
void nka_complete_hook_exit(void);

#endif
