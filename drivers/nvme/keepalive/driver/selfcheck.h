/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_SELFCHECK_H
#define NKA_DRIVER_SELFCHECK_H

struct nka_ctrl;

void nka_selfcheck_poll(struct nka_ctrl *ctrl);

#endif
