/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_LAYOUT_H
#define NKA_BRIDGE_LAYOUT_H

struct device;

int nka_check_build(void);
int nka_check_ctrl(struct device *dev);
unsigned int nka_core_max_retries(void);

#endif
