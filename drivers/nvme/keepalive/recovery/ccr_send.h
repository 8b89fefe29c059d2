/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of ccr_send.c, which sends Cross-Controller Reset commands. */
#ifndef NKA_RECOVERY_CCR_SEND_H
#define NKA_RECOVERY_CCR_SEND_H

#include "protocol/ccr.h"

struct nka_assoc;
struct nka_ctrl;

/**
 * struct nka_ccr_send - the Cross-Controller Reset state of an impacted (lost) association
 * @ccr: the sources that have been asked to reset its controller, and their results
 * @reporter_cntlid: the controller ID of the source whose Lost Host Communication log page has
 *	named the impacted controller. @ccr.reporter has that source's association ID.
 */
struct nka_ccr_send {
	struct nka_ccr ccr;
	u16 reporter_cntlid;
};

ktime_t nka_ccr_send_run(struct nka_assoc *assoc, ktime_t now);
unsigned long nka_fast_recovery_methods(struct nka_ctrl *ctrl);

#endif
