/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_CTRL_STATE_H
#define NKA_HOOKS_CTRL_STATE_H

int nka_hook_ctrl_state(void);

#endif
