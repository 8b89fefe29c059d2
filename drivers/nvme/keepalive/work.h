/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_WORK_H
#define NKA_WORK_H

struct nka_ctrl;

/* Without the lock */
void nka_work_init(struct nka_ctrl *ctrl);

#endif
