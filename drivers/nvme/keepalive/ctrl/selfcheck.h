/* SPDX-License-Identifier: GPL-2.0 */
/* The check, for each association, that the module's hooks really see what they should. */
#ifndef NKA_CTRL_SELFCHECK_H
#define NKA_CTRL_SELFCHECK_H

struct nka_ctrl;

void nka_selfcheck_run(struct nka_ctrl *ctrl);

#endif
