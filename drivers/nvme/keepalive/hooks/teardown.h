/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_TEARDOWN_H
#define NKA_HOOKS_TEARDOWN_H

int nka_hook_teardown(void);

#endif
