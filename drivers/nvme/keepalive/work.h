/* SPDX-License-Identifier: GPL-2.0 */
/* The work item that each controller has. */
#ifndef NKA_WORK_H
#define NKA_WORK_H

struct nka_ctrl;

void nka_work_init(struct nka_ctrl *ctrl);

#endif
