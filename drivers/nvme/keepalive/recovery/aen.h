/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_RECOVERY_AEN_H
#define NKA_RECOVERY_AEN_H

#include "protocol/aen_config.h"
#include "protocol/backoff.h"

struct nka_assoc;
struct nka_ctrl;

/**
 * struct nka_aen - a source's two notices
 * @notices: the controller's configuration
 * @wanted: those that the module has a use for now
 * @ever_added: those that it has turned on at some time
 * @backoff: paces the commands
 * @refused: the controller will not have them
 * @complained: since the last command that worked
 */
struct nka_aen {
	struct nka_aen_config notices;
	u32 wanted;
	u32 ever_added;
	struct nka_backoff backoff;
	bool refused;
	bool complained;
};

void nka_aen_events_set(struct nka_assoc *source, u32 value);
bool nka_aen_notice(struct nka_assoc *source, u32 notice);
bool nka_aen_needs_disabling(struct nka_ctrl *ctrl);
ktime_t nka_aen_run(struct nka_ctrl *ctrl, ktime_t now);

#endif
