/* SPDX-License-Identifier: GPL-2.0 */
/* Changing a controller's Keep Alive Timeout (KATO) with Set Features. */
#ifndef NKA_TIMER_SET_KATO_H
#define NKA_TIMER_SET_KATO_H

#include <linux/ktime.h>

struct nka_assoc;
struct nka_ctrl;

/**
 * struct nka_kato - the state of KATO changes on one association
 * @kato_to_set: a KATO in ms that has yet to be sent with Set Features, or 0
 * @unrounded_kato_ms: the KATO that was in force before it was rounded up to seconds for
 *	nvme-core
 * @kato_is_ours: the module has set the current KATO, or was running keep-alive when somebody
 *	else set it. Only such a KATO is rounded up when keep-alive is handed back to nvme-core.
 */
struct nka_kato {
	u32 kato_to_set;
	u32 unrounded_kato_ms;
	bool kato_is_ours;
};

void nka_kato_opened(struct nka_assoc *assoc, u32 kato_ms);
void nka_kato_note_set_features(struct nka_assoc *assoc, u32 kato_ms, bool answered);
ktime_t nka_kato_run(struct nka_ctrl *ctrl, ktime_t now);
bool nka_kato_needs_rounding(struct nka_ctrl *ctrl);
int nka_kato_change(struct nka_ctrl *ctrl, u32 kato_ms);

#endif
