// SPDX-License-Identifier: GPL-2.0
/* Works out how long a recovery wait lasts, from KATT, CQT and the settings. */
#include "ctrl/assoc.h"
#include "host/sockets.h"
#include "host/traffic.h"
#include "wait_length.h"

/* Why the controller may not time out when expected, or NULL. */
static const char *why_timeout_unproven(const struct nka_assoc *assoc)
{
	const struct nka_katt *katt = &assoc->params.katt;

	if (!nka_sockets_all_found(assoc->sockets))
		return "the module cannot find its sockets";
	/* Section 3.9.2: an unconfirmed reset has stopped the timer, and perhaps nothing else. */
	if (!nka_katt_runs(katt) || assoc->fsm.disabled)
		return "the controller's timer may be off";
	if (!nka_katt_certain(katt))
		return "KATT is unconfirmed";
	return NULL;
}

/* Why the timed wait is only a guess, or NULL. */
const char *nka_recovery_why_unproven(const struct nka_assoc *assoc)
{
	return why_timeout_unproven(assoc) ?:
	       nka_params_cqt_confirmed(&assoc->params) ? NULL : "CQT is unconfirmed";
}

u32 nka_cqt_or_fallback_ms(const struct nka_ctrl_params *params, u32 fallback_ms)
{
	if (nka_params_cqt_confirmed(params))
		return params->id_ctrl.cqt_ms ?: fallback_ms;
	return max_t(u32, params->longest_cqt_ms, fallback_ms);
}

static void set_terms(struct nka_wait *wait, const struct nka_assoc *assoc,
		      struct nka_quiesce quiesce)
{
	const struct nka_ctrl_params *params = &assoc->params;

	wait->katt_ms = nka_katt_longest_ms(&params->katt);
	wait->timeout_known = !why_timeout_unproven(assoc);
	wait->quiesce_known = nka_params_cqt_confirmed(params);
	wait->traffic_based = !params->identified || params->id_ctrl.tbkas;
	wait->quiesce_ms = max(nka_cqt_or_fallback_ms(params, quiesce.fallback_ms), quiesce.min_ms);
	wait->proof_delay_ms = quiesce.proof_delay_ms;
}

u64 nka_timed_wait_ms(const struct nka_wait *wait)
{
	return (u64)nka_wait_factor(wait) * wait->katt_ms + wait->quiesce_ms;
}

/* The length of the timed wait that a loss would get now. */
u64 nka_recovery_wait_ms(const struct nka_assoc *assoc)
{
	struct nka_wait wait = {};

	set_terms(&wait, assoc, nka_settings_quiesce(assoc->ctrl->settings));
	return nka_timed_wait_ms(&wait);
}

void nka_refresh_wait(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_assoc_fsm *fsm = &assoc->fsm;
	struct nka_wait *wait = &fsm->wait;

	/* What other associations learn can still lengthen a guess. */
	set_terms(wait, assoc, assoc->quiesce);
	/* The shadow speaks only of the newest association. */
	if (assoc != ctrl->assoc || !ctrl->shadow)
		return;

	fsm->heard_at = nka_traffic_last_heard(ctrl->shadow);
	wait->last_command = nka_traffic_last_command(ctrl->shadow);
	/* With its timer stopped, the last Keep Alive says nothing. */
	wait->last_restart = fsm->disabled ? wait->last_command :
					      nka_traffic_last_restart(ctrl->shadow);
}
