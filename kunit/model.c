// SPDX-License-Identifier: GPL-2.0
/* A model of a controller's keep-alive timer, against which the host's rules are tested. */
#include "model.h"

struct model model_activate(bool traffic_based, s64 katt, ktime_t now)
{
	return (struct model) { traffic_based, katt, now + katt };
}

/* Return the time at which the controller times out if it fetches no more commands. */
ktime_t model_timeout(const struct model *model)
{
	return model->interval_end + (model->fetched ? model->katt : 0);
}

/*
 * Let the controller fetch a command, and return true. If the controller has already timed out,
 * change nothing and return false.
 */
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
