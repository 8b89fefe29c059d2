/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_KUNIT_MODEL_H
#define NKA_KUNIT_MODEL_H

#include <linux/ktime.h>

/*
 * A model of a controller's keep-alive timer, Command Based (section 3.9.3.1) or Traffic Based
 * (section 3.9.4.1). The timer runs in intervals of KATT. "fetched" is true if a Traffic Based
 * controller has fetched a command other than a Keep Alive in the current interval. The
 * controller then does not time out at interval_end, but runs for one more interval.
 */
struct model {
	bool traffic_based;
	s64 katt;
	ktime_t interval_end;
	bool fetched;
};

struct model model_activate(bool traffic_based, s64 katt, ktime_t now);
ktime_t model_timeout(const struct model *model);
bool model_fetch(struct model *model, bool keep_alive, ktime_t now);

#endif
