/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_RESCUE_H
#define NKA_DRIVER_RESCUE_H

#include "protocol/ccr.h"

struct nka_assoc;
struct nka_ctrl;

enum nka_support {
	NKA_SUPPORT_ASK,
	NKA_SUPPORT_NO,
	NKA_SUPPORT_YES,
};

struct nka_rescue {
	/* As the lost controller */
	struct nka_ccr ccr;
	ktime_t since;

	/* As a source */
	enum nka_support lhc;		/* as far as reading logs has shown */
	bool ccr_unsupported;
	bool ccr_crowded;		/* it refused a command for lack of room */
	unsigned int ccr_running;	/* by the last log */
	u32 ccr_target;			/* the association that NKA_SLOT_CCR is about */
};

ktime_t nka_rescue_poll(struct nka_assoc *lost, ktime_t now);
unsigned long nka_rescue_methods(struct nka_ctrl *ctrl);

#endif
