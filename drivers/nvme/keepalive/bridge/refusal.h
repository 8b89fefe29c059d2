/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_REFUSAL_H
#define NKA_BRIDGE_REFUSAL_H

int nka_hook_refusals(void);

#endif
