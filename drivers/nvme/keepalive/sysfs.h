/* SPDX-License-Identifier: GPL-2.0 */
/* The sysfs directories of controllers and of removed controllers. */
#ifndef NKA_SYSFS_H
#define NKA_SYSFS_H

struct nka_ctrl;

void nka_sysfs_notify_state(struct nka_ctrl *ctrl);
int nka_sysfs_add(struct nka_ctrl *ctrl);
void nka_sysfs_move_to_removed(struct nka_ctrl *ctrl);
void nka_sysfs_remove(struct nka_ctrl *ctrl);
int nka_sysfs_init(void);
void nka_sysfs_exit(void);

#endif
