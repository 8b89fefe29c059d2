/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_ATTACH_H
#define NKA_HOOKS_ATTACH_H

struct device;

int nka_attach_follow(struct device *any_ctrl);
int nka_attach_all(void);
void nka_detach_all(void);

#endif
