/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_REMOVED_CTRL_H
#define NKA_REMOVED_CTRL_H

struct nka_ctrl;

void nka_orphan_finished(struct nka_ctrl *ctrl);

/* Without the lock; both sleep. */
void nka_orphan_or_free(struct nka_ctrl *ctrl);
void nka_orphans_await(void);

#endif
