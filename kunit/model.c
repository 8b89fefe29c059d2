// SPDX-License-Identifier: GPL-2.0
#include "model.h"

struct model model_activate(bool traffic_based, s64 katt, ktime_t now)
{
	return (struct model) { traffic_based, katt, now + katt };
}

/* When it times out, if it fetches nothing more. */
ktime_t model_timeout(const struct model *model)
{
	return model->interval_end + (model->fetched ? model->katt : 0);
}

/* Returns false if it has timed out, and so ignores the command. */
bool model_fetch(struct model *model, bool keep_alive, ktime_t now)
{
	if (now >= model_timeout(model))
		return false;
	if (keep_alive)
		model->interval_end = now + model->katt;
	else if (now >= model->interval_end)
		model->interval_end += model->katt;
	model->fetched = model->traffic_based && !keep_alive;
	return true;
}
