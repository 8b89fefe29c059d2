/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of aen.c, which enables the notices that fast recovery uses. */
#ifndef NKA_RECOVERY_AEN_H
#define NKA_RECOVERY_AEN_H

#include "protocol/aen_config.h"
#include "protocol/backoff.h"

struct nka_assoc;
struct nka_ctrl;

/**
 * struct nka_aen - the state of a source's notices for its two log pages
 * @notices: what is known of the controller's Asynchronous Event Configuration feature
 * @wanted: the bits of the notices that the module wants enabled now
 * @ever_added: the bits of all notices that the module has tried to enable on this association
 * @backoff: delays the next Get Features or Set Features after a failure
 * @refused: the controller has answered Invalid Field in Command, so the module wants no notices
 * @warned: a failure has been reported in the kernel log since the last successful command
 */
struct nka_aen {
	struct nka_aen_config notices;
	u32 wanted;
	u32 ever_added;
	struct nka_backoff backoff;
	bool refused;
	bool warned;
};

void nka_aen_set_by_another(struct nka_assoc *source, u32 value);
bool nka_aen_notice(struct nka_assoc *source, u32 notice);
bool nka_aen_needs_disabling(struct nka_ctrl *ctrl);
ktime_t nka_aen_run(struct nka_ctrl *ctrl, ktime_t now);

#endif
