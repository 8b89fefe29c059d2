/* SPDX-License-Identifier: GPL-2.0 */
/* Freeing a detached controller, at once or after its last recovery wait. */
#ifndef NKA_REMOVED_CTRL_H
#define NKA_REMOVED_CTRL_H

struct nka_ctrl;

void nka_removed_ctrl_finished(struct nka_ctrl *ctrl);
void nka_ctrl_keep_or_free(struct nka_ctrl *ctrl);
void nka_removed_ctrls_await(void);

#endif
