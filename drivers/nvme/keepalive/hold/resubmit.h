/* SPDX-License-Identifier: GPL-2.0 */
/* Decides on held commands whose recovery wait is over, and sends them. See resubmit.c. */
#ifndef NKA_HOLD_RESUBMIT_H
#define NKA_HOLD_RESUBMIT_H

struct work_struct;

/* The functions of a struct nka_retry_queue's two work items, work and submit_work */
void nka_resubmit_decide(struct work_struct *work);
void nka_resubmit_writes(struct work_struct *work);

#endif
