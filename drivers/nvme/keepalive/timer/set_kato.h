/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_TIMER_SET_KATO_H
#define NKA_TIMER_SET_KATO_H

#include <linux/ktime.h>

struct nka_assoc;
struct nka_ctrl;

struct nka_kato {
	u32 kato_to_set;
	u32 unrounded_kato_ms;
	bool kato_is_ours;		/* set while the module was in charge */
};

void nka_kato_opened(struct nka_assoc *assoc, u32 kato_ms);
void nka_kato_set_by_another(struct nka_assoc *assoc, u32 kato_ms, bool answered);
ktime_t nka_kato_run(struct nka_ctrl *ctrl, ktime_t now);
bool nka_kato_needs_rounding(struct nka_ctrl *ctrl);

/* Without the lock; may sleep. */
int nka_kato_change(struct nka_ctrl *ctrl, u32 kato_ms);

#endif
