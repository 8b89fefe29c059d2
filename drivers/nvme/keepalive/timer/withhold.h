/* SPDX-License-Identifier: GPL-2.0 */
/* Withholding Keep Alives, so that "nvme-keepalive probe" can measure the controller's timeout. */
#ifndef NKA_TIMER_WITHHOLD_H
#define NKA_TIMER_WITHHOLD_H

#include "protocol/assoc_state.h"

struct nka_ctrl;

enum nka_withhold_state {
	NKA_WITHHOLD_NEVER,	/* Keep Alives have never been withheld */
	NKA_WITHHOLD_ACTIVE,	/* Keep Alives are being withheld now */
	NKA_WITHHOLD_RESUMED,	/* withholding stopped before the association ended */
	NKA_WITHHOLD_ENDED,	/* the association ended while Keep Alives were withheld */
};

/**
 * struct nka_silence - how long the host has given the controller no sign of life
 * @since_keep_alive_ms: the time since the last submission of a command that restarts a command
 *	based controller's timer, such as a Keep Alive or a change of KATO
 * @since_command_ms: the time since the last submission of any command, which is what counts for
 *	a traffic based controller
 */
struct nka_silence {
	u32 since_keep_alive_ms;
	u32 since_command_ms;
};

/**
 * struct nka_withholding - a controller's current or most recent period without Keep Alives
 * @until: in NKA_WITHHOLD_ACTIVE, when Keep Alives are to resume
 * @silence: in NKA_WITHHOLD_ENDED, how long the host had been silent when the association ended
 * @state: an &enum nka_withhold_state
 * @loss: in NKA_WITHHOLD_ENDED, the &enum nka_loss that says why the association ended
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
