/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_RESUBMIT_H
#define NKA_HOLD_RESUBMIT_H

struct work_struct;

/* The two work items of a struct nka_retry_queue */
void nka_resubmit_decide(struct work_struct *work);
void nka_resubmit_writes(struct work_struct *work);

#endif
