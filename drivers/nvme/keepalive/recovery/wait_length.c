// SPDX-License-Identifier: GPL-2.0
/*
 * Works out how long an association's timed wait lasts (section 9.6.2.1).
 *
 * The timed wait has two parts. The first is two or three times KATT (Keep Alive Timeout Total),
 * after which the controller must have noticed the loss. The second is the quiesce time, after
 * which the controller must have stopped its commands. The quiesce time comes from CQT (Command
 * Quiesce Time) and the settings. This file copies those values and the times of the last commands
 * into struct nka_wait, from which protocol/wait.c computes the deadline. Every function here runs
 * under nka_lock.
 */
#include "ctrl/assoc.h"
#include "host/sockets.h"
#include "host/traffic.h"
#include "wait_length.h"

/*
 * Returns a phrase for the kernel log that says why the controller's Keep Alive Timer may not
 * expire when the module expects it to, or NULL if there is no such reason.
 */
static const char *why_timeout_unproven(const struct nka_assoc *assoc)
{
	const struct nka_katt *katt = &assoc->params.katt;

	if (!nka_sockets_all_found(assoc->sockets))
		return "the module cannot find its sockets";
	/*
	 * fsm.disabled means that the controller has accepted a reset or shutdown, which stops its
	 * Keep Alive Timer (section 3.9.2). The controller may then never time out, although its
	 * commands can go on running until it confirms the reset.
	 */
	if (!nka_katt_runs(katt) || assoc->fsm.disabled)
		return "the controller's timer may be off";
	if (!nka_katt_certain(katt))
		return "KATT is unconfirmed";
	return NULL;
}

/**
 * nka_recovery_why_unproven() - say why an association's timed wait is only a guess
 * @assoc: the association
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: a phrase for the kernel log, or NULL if every value that the wait rests on is confirmed.
 */
const char *nka_recovery_why_unproven(const struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	return why_timeout_unproven(assoc) ?:
	       nka_params_cqt_confirmed(&assoc->params) ? NULL : "CQT is unconfirmed";
}

/*
 * Returns the quiesce time, before the quiesce_min_ms setting is applied. That is the controller's
 * CQT, or @fallback_ms if the controller reports a CQT of 0. While the CQT is unconfirmed, assume
 * the worst: the longest CQT seen in the subsystem, or @fallback_ms if that is longer.
 */
u32 nka_cqt_or_fallback_ms(const struct nka_ctrl_params *params, u32 fallback_ms)
{
	if (nka_params_cqt_confirmed(params))
		return params->id_ctrl.cqt_ms ?: fallback_ms;
	return max_t(u32, params->longest_cqt_ms, fallback_ms);
}

static void set_wait_params(struct nka_wait *wait, const struct nka_assoc *assoc,
			    struct nka_quiesce quiesce)
{
	const struct nka_ctrl_params *params = &assoc->params;

	wait->katt_ms = nka_katt_longest_ms(&params->katt);
	wait->timeout_known = !why_timeout_unproven(assoc);
	wait->quiesce_known = nka_params_cqt_confirmed(params);
	/* Without Identify data, assume a traffic based controller, whose wait is longer. */
	wait->traffic_based = !params->identified || params->id_ctrl.tbkas;
	wait->quiesce_ms = max(nka_cqt_or_fallback_ms(params, quiesce.fallback_ms), quiesce.min_ms);
	wait->proof_delay_ms = quiesce.proof_delay_ms;
}

/* Returns the full length of the timed wait: two or three times KATT, plus the quiesce time. */
u64 nka_timed_wait_ms(const struct nka_wait *wait)
{
	return (u64)nka_wait_factor(wait) * wait->katt_ms + wait->quiesce_ms;
}

/**
 * nka_recovery_wait_ms() - the length of the timed wait if an association were lost now
 * @assoc: the association
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the length in milliseconds, by the controller's current settings.
 */
u64 nka_recovery_wait_ms(const struct nka_assoc *assoc)
{
	struct nka_wait wait = {};

	lockdep_assert_held(&nka_lock);
	set_wait_params(&wait, assoc, nka_settings_quiesce(assoc->ctrl->settings));
	return nka_timed_wait_ms(&wait);
}

/* Updates the values in assoc->fsm from which the deadline of the wait is computed. */
void nka_refresh_wait(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_assoc_fsm *fsm = &assoc->fsm;
	struct nka_wait *wait = &fsm->wait;

	/*
	 * Read KATT and CQT afresh. If either is unconfirmed, it can grow during the wait, when
	 * another association of the subsystem reports a longer value. The settings do not change:
	 * assoc->quiesce is the copy that was made at the loss.
	 */
	set_wait_params(wait, assoc, assoc->quiesce);
	/*
	 * The traffic times in ctrl->shadow belong to the controller's newest association. An older
	 * association keeps the times that were copied when it ended.
	 */
	if (assoc != ctrl->assoc || !ctrl->shadow)
		return;

	fsm->heard_at = nka_traffic_last_heard(ctrl->shadow);
	wait->last_command = nka_traffic_last_command(ctrl->shadow);
	/*
	 * The wait for a command based controller normally counts from the last Keep Alive. A
	 * controller that has accepted a reset or shutdown has stopped its Keep Alive Timer, so
	 * count from the last command of any kind instead.
	 */
	wait->last_restart = fsm->disabled ? wait->last_command :
					      nka_traffic_last_restart(ctrl->shadow);
}
