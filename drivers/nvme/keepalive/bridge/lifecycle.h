/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_LIFECYCLE_H
#define NKA_BRIDGE_LIFECYCLE_H

int nka_hook_lifecycle(void);

#endif
