/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_TEARDOWN_H
#define NKA_BRIDGE_TEARDOWN_H

int nka_hook_teardown(void);

#endif
