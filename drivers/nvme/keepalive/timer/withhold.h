/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_TIMER_WITHHOLD_H
#define NKA_TIMER_WITHHOLD_H

#include "protocol/assoc_state.h"

struct nka_ctrl;

enum nka_withhold_state {
	NKA_WITHHOLD_NEVER,
	NKA_WITHHOLD_ACTIVE,
	NKA_WITHHOLD_RESUMED,
	NKA_WITHHOLD_ENDED,	/* with the association */
};

/* How long ago the host last submitted what could keep the controller's timer going */
struct nka_silence {
	u32 since_keep_alive_ms;
	u32 since_command_ms;
};

/**
 * struct nka_withholding - the last time that Keep Alives were withheld
 * @until: while it is active, when they resume
 * @silence: once it has ended, as of that moment
 * @state: an &enum nka_withhold_state
 * @loss: once it has ended, an &enum nka_loss
 */
struct nka_withholding {
	union {
		ktime_t until;
		struct nka_silence silence;
	};
	u8 state;
	u8 loss;
};

int nka_withhold(struct nka_ctrl *ctrl, u32 for_ms);
ktime_t nka_withhold_run(struct nka_ctrl *ctrl, ktime_t now);
void nka_withhold_ended(struct nka_ctrl *ctrl);
const char *nka_withhold_outcome(struct nka_ctrl *ctrl);
struct nka_silence nka_withhold_silence(struct nka_ctrl *ctrl);

#endif
