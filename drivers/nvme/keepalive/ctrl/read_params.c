// SPDX-License-Identifier: GPL-2.0
/*
 * Reads the controller parameters on which a recovery wait depends, and checks that they make
 * sense.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "messages.h"
#include "read_params.h"

/**
 * DOC: Controller parameters
 *
 * The length of a recovery wait, and the ways of ending it early, depend on values that only the
 * controller can tell:
 *
 * - The Keep Alive Timeout Total (KATT) is the timeout that the controller really uses. It can
 *   be longer than the Keep Alive Timeout (KATO) that the host asked for. Get Features returns
 *   it.
 * - Identify Controller returns the Keep Alive Support field (KAS), which is the granularity of
 *   KATT; the Traffic Based Keep Alive Support bit (TBKAS), also called the controller's mode;
 *   and the Command Quiesce Time (CQT), which the controller needs to stop its commands.
 * - Identify Controller also returns the three values that name a controller instance for fast
 *   recovery: the controller ID (CNTLID), the Controller Instance Uniquifier (CIU) and the
 *   Controller Instance Random Number (CIRN).
 *
 * nka_params_run() sends both commands on each association as soon as the controller is ready, and
 * sends Get Features again after each change of KATO. A parameter is "confirmed" once the
 * controller has given an answer that the specification allows and that agrees with what nvme-core
 * has read. Until then the command is repeated with a growing pause (see protocol/backoff.c). The
 * kernel log warns only once that the parameter is unconfirmed.
 *
 * While a parameter is unconfirmed, a wait has to assume the worst. So the associations of one
 * controller, and those of one subsystem, share two worst-case values. One is the longest CQT that
 * any of them has seen. The other is the longest "raised" KATT, meaning a KATT that exceeds KATO by
 * more than rounding explains. A value that is learnt late also lengthens the waits that have
 * already begun.
 *
 * Everything in this file runs under nka_lock.
 */

/*
 * If a controller's first Connect has KATO 0, there is no timeout to base a recovery wait on.
 * The wait then uses this value, which is nvme-core's default KATO.
 */
#define DEFAULT_KATO_MS		5000
/* Warn only if KATT exceeds KATO by more than this. A smaller difference is ordinary rounding. */
#define NOTABLE_RAISE_MS	1000
#define REASON_BYTES		96

static void merge_worst_case(struct nka_ctrl_params *params, const struct nka_ctrl_params *other)
{
	params->katt.raised_ms = max(params->katt.raised_ms, other->katt.raised_ms);
	params->longest_cqt_ms = max(params->longest_cqt_ms, other->longest_cqt_ms);
}

/*
 * Give both @params and @subsys the larger of their values of raised_ms (the longest KATT to which
 * a controller has raised a KATO) and of longest_cqt_ms. If that increases a value in @subsys, pass
 * the values on to every association of @subsys. Otherwise skip that walk, because a subsystem can
 * be large.
 */
static void share_worst_case_with_subsys(struct nka_subsys *subsys, struct nka_ctrl_params *params)
{
	struct nka_assoc *other;

	params->katt.raised_ms = max(params->katt.raised_ms, subsys->raised_ms);
	params->longest_cqt_ms = max(params->longest_cqt_ms, subsys->longest_cqt_ms);
	if (params->katt.raised_ms == subsys->raised_ms &&
	    params->longest_cqt_ms == subsys->longest_cqt_ms)
		return;
	subsys->raised_ms = params->katt.raised_ms;
	subsys->longest_cqt_ms = params->longest_cqt_ms;
	list_for_each_entry(other, &subsys->roles[NKA_ROLE_MEMBER], member.roles[NKA_ROLE_MEMBER])
		merge_worst_case(&other->params, params);
}

/*
 * Share two worst-case values of @assoc with the other associations of its subsystem and of its
 * controller: the longest CQT, and the longest KATT to which a controller has raised a KATO. Lost
 * associations get the values too, so their waits may grow.
 */
static void share_worst_case(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	if (assoc->member.subsys)
		share_worst_case_with_subsys(assoc->member.subsys, &assoc->params);
	list_for_each_entry(other, &assoc->ctrl->assocs, ctrl_node)
		merge_worst_case(&other->params, &assoc->params);
}

/**
 * nka_params_opened() - initialize the controller parameters of a new association
 * @assoc: the new association
 * @kato_ms: the KATO in its Connect command
 *
 * @assoc inherits the longest known KATT and CQT from the controller's previous association. Call
 * this function before nka_assoc_add(), while nka_ctrl.assoc still points to the previous
 * association.
 *
 * Context: The caller holds nka_lock.
 */
void nka_params_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_assoc *earlier = assoc->ctrl->assoc;
	struct nka_ctrl_params *params = &assoc->params;

	lockdep_assert_held(&nka_lock);
	nka_katt_accepted(&params->katt, kato_ms);
	if (!earlier) {
		params->katt.earlier_ms = kato_ms ? 0 : DEFAULT_KATO_MS;
		return;
	}
	params->katt.earlier_ms = nka_katt_longest_ms(&earlier->params.katt);
	params->earlier_cirn = earlier->params.id_ctrl.instance.cirn ?:
			       earlier->params.earlier_cirn;
	merge_worst_case(params, &earlier->params);
}

static bool contradicts_nvme_core(const struct nka_ctrl_params *params,
				  const struct nka_id_ctrl *id_ctrl)
{
	return params->core_known &&
	       (id_ctrl->kas != params->katt.core_kas || id_ctrl->tbkas != params->core_tbkas);
}

/**
 * nka_params_live() - compare the module's Identify data with nvme-core's
 * @assoc: the association that has just gone live
 *
 * nvme-core has read Identify Controller itself by now. If the module's own data has a different
 * KAS or TBKAS, the module's data is discarded, and nka_params_run() sends Identify again.
 *
 * Context: The caller holds nka_lock.
 */
void nka_params_live(struct nka_assoc *assoc)
{
	struct nka_ctrl_params *params = &assoc->params;

	lockdep_assert_held(&nka_lock);
	params->core_known = true;
	params->katt.core_kas = nka_shadow_kas(assoc->ctrl->shadow);
	params->core_tbkas = nka_shadow_tbkas(assoc->ctrl->shadow);
	if (params->identified && contradicts_nvme_core(params, &params->id_ctrl)) {
		params->identified = false;
		params->id_ctrl = (struct nka_id_ctrl) {};
	}
	share_worst_case(assoc);
}

/**
 * nka_params_kato_accepted() - note that the controller has accepted a new KATO
 * @assoc: the association
 * @kato_ms: the new KATO
 *
 * KATT is unconfirmed from now until nka_params_run() has read it again.
 *
 * Context: The caller holds nka_lock.
 */
void nka_params_kato_accepted(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_ctrl_params *params = &assoc->params;

	lockdep_assert_held(&nka_lock);
	nka_katt_accepted(&params->katt, kato_ms);
	params->kato_set_at = ktime_get();
	params->read_back = false;
	params->backoffs[NKA_PARAM_KATT] = (struct nka_backoff) {};
}

static bool param_confirmed(const struct nka_ctrl_params *params, enum nka_param param)
{
	if (param == NKA_PARAM_KATT)
		return nka_katt_confirmed(&params->katt);
	return params->identified && !params->cirn_repeated;
}

/*
 * Warn that @param is unconfirmed. Each controller gets the warning only once, however many tries
 * and reconnects follow. The warning can be printed again after log_param_confirmed() has reported
 * a good answer.
 */
static void log_param_unconfirmed(struct nka_assoc *assoc, enum nka_param param, const char *reason)
{
	const struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/*
	 * Do not warn about KATT if KATO is 0. A discovery controller that was connected without
	 * a timeout need not support the Keep Alive Timer feature at all.
	 */
	if (ctrl->logged_unconfirmed[param] ||
	    (param == NKA_PARAM_KATT && !params->katt.asked_ms))
		return;
	ctrl->logged_unconfirmed[param] = true;
	if (param == NKA_PARAM_KATT)
		nka_printk(ctrl, KERN_WARNING,
			   "KATT is unconfirmed: %s; waits assume a KATT of %u ms",
			   reason, nka_katt_longest_ms(&params->katt));
	else if (params->identified)
		nka_printk(ctrl, KERN_WARNING, "the instance is unconfirmed: %s; no fast recovery",
			   reason);
	else
		nka_printk(ctrl, KERN_WARNING,
			   "mode, CQT and instance are unconfirmed: %s; assuming the longest recovery",
			   reason);
}

static void log_param_confirmed(struct nka_assoc *assoc, enum nka_param param)
{
	const struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	ctrl->logged_unconfirmed[param] = false;
	if (param == NKA_PARAM_KATT)
		nka_printk(ctrl, KERN_INFO, "KATT is now confirmed: %u ms",
			   nka_katt_ms(&params->katt));
	else
		nka_printk(ctrl, KERN_INFO,
			   "mode, CQT and instance are now confirmed: %s based, CQT %u ms",
			   params->id_ctrl.tbkas ? "traffic" : "command", params->id_ctrl.cqt_ms);
}

static void retry_if_unconfirmed(struct nka_assoc *assoc, enum nka_param param, const char *reason)
{
	if (param_confirmed(&assoc->params, param))
		return;
	nka_backoff_failed(&assoc->params.backoffs[param], ktime_get());
	if (nka_assoc_usable(assoc))
		log_param_unconfirmed(assoc, param, reason);
}

static void param_read_failed(struct nka_assoc *assoc, enum nka_param param, const char *name,
			      int status)
{
	char reason[REASON_BYTES];

	if (status > 0)
		snprintf(reason, sizeof(reason), "%s failed with %s (status 0x%03x)", name,
			 nka_status_str(status), status);
	else
		snprintf(reason, sizeof(reason), "no memory or no free request for %s", name);
	retry_if_unconfirmed(assoc, param, reason);
}

static void log_raised_kato(struct nka_ctrl *ctrl, const struct nka_katt *katt)
{
	u32 katt_ms = nka_katt_ms(katt);

	if (ctrl->logged_raised_kato || !katt->asked_ms || katt_ms != katt->reported_ms ||
	    katt_ms <= (u64)katt->asked_ms + NOTABLE_RAISE_MS)
		return;
	/*
	 * Do not warn if a discovery controller has raised KATO, because that has no effect. The
	 * module's timeout for a discovery controller goes by KATO anyway, and such a controller
	 * has no writes that would need a recovery wait.
	 */
	if (nka_shadow_is_discovery(ctrl->shadow))
		return;
	ctrl->logged_raised_kato = true;
	nka_printk(ctrl, KERN_WARNING,
		   "the controller raised KATO %u ms to KATT %u ms; waits go by KATT, and so do timeouts unless detect=kato",
		   katt->asked_ms, katt_ms);
}

static void process_reported_katt(struct nka_assoc *assoc, u32 katt_ms)
{
	struct nka_katt *katt = &assoc->params.katt;
	char reason[REASON_BYTES];

	nka_katt_reported(katt, katt_ms);
	share_worst_case(assoc);
	log_raised_kato(assoc->ctrl, katt);
	if (nka_katt_confirmed(katt))
		return;
	snprintf(reason, sizeof(reason),
		 "the controller reports an impossible %u ms for KATO %u ms and KAS %u",
		 katt_ms, katt->asked_ms, max(katt->kas, katt->core_kas));
	retry_if_unconfirmed(assoc, NKA_PARAM_KATT, reason);
}

static void get_katt_done(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/*
	 * Ignore a Get Features that was queued before the last change of KATO, because its result
	 * may be the old KATT.
	 */
	if (cmd->since < params->kato_set_at)
		return;

	if (status)
		param_read_failed(assoc, NKA_PARAM_KATT, "Get Features", status);
	else
		process_reported_katt(assoc, dw0);
	if (status < 0)
		return;
	params->read_back = true;
	nka_core_store_kato(ctrl->shadow, ctrl->kato_ms);
	trace_nvme_keepalive_katt(ctrl->instance, params->katt.asked_ms,
				  nka_katt_ms(&params->katt));
}

/*
 * Check the Identify Controller data @id_ctrl, and store as much of it as can be trusted. Return
 * NULL if all of the data is good. Otherwise return a phrase for the kernel log that says what is
 * wrong.
 */
static const char *accept_id_ctrl(struct nka_assoc *assoc, struct nka_id_ctrl id_ctrl,
				  ktime_t asked_at)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (id_ctrl.instance.cntlid != nka_shadow_cntlid(ctrl->shadow))
		return "Identify gives another controller's ID";
	params->katt.kas = id_ctrl.kas;
	if (contradicts_nvme_core(params, &id_ctrl))
		return "Identify contradicts what nvme-core was told";

	ctrl->cqt_ms = id_ctrl.cqt_ms;
	trace_nvme_keepalive_identity(ctrl->instance, assoc->id, &id_ctrl);
	params->identified = true;
	params->identify_asked_at = asked_at;
	params->identified_at = ktime_get();
	params->id_ctrl = id_ctrl;
	params->matches_core_id_ctrl = id_ctrl.kas == nka_shadow_kas(ctrl->shadow) &&
				  id_ctrl.tbkas == nka_shadow_tbkas(ctrl->shadow);
	nka_subsys_index(assoc);

	/*
	 * If Identify repeats an earlier association's CIRN, discard the CIU and CIRN, which rules
	 * out fast recovery. Every Connect must produce a new CIRN (Figure 328), so the repeated
	 * value is probably out of date. A Cross-Controller Reset with an outdated CIRN would
	 * report success without stopping this controller.
	 */
	params->cirn_repeated = params->earlier_cirn &&
				id_ctrl.instance.cirn == params->earlier_cirn;
	if (!params->cirn_repeated)
		return NULL;
	params->id_ctrl.instance = (struct nka_instance) { .cntlid = id_ctrl.instance.cntlid };
	return "Identify repeats an earlier association's CIRN";
}

/*
 * If two otherwise valid answers to Identify give different CQTs, one of them is wrong, and
 * asking a third time would not show which. So CQT stays unconfirmed for the rest of the
 * association.
 */
static void check_for_conflicting_cqt(struct nka_assoc *assoc, const struct nka_id_ctrl *id_ctrl)
{
	struct nka_ctrl_params *params = &assoc->params;

	if (!nka_params_cqt_confirmed(params) || id_ctrl->cqt_ms == params->id_ctrl.cqt_ms ||
	    id_ctrl->instance.cntlid != params->id_ctrl.instance.cntlid ||
	    contradicts_nvme_core(params, id_ctrl))
		return;
	params->cqt_disputed = true;
	nka_printk(assoc->ctrl, KERN_WARNING,
		   "CQT is unconfirmed: Identify gives both %u and %u ms; assuming the longest",
		   params->id_ctrl.cqt_ms, id_ctrl->cqt_ms);
}

static void identify_done(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_id_ctrl id_ctrl;

	if (status) {
		param_read_failed(assoc, NKA_PARAM_ID_CTRL, "Identify", status);
		return;
	}
	id_ctrl = nka_decode_identify(cmd->command.buffer);
	params->longest_cqt_ms = max(params->longest_cqt_ms, id_ctrl.cqt_ms);
	share_worst_case(assoc);
	check_for_conflicting_cqt(assoc, &id_ctrl);
	if (!param_confirmed(params, NKA_PARAM_ID_CTRL))
		retry_if_unconfirmed(assoc, NKA_PARAM_ID_CTRL,
				     accept_id_ctrl(assoc, id_ctrl, cmd->since));
}

/*
 * Queue the command that reads @param. Return false if the command cannot be sent now. That happens
 * if nka_ctrl.admin_cmds has no entry available for the command. For KATT, it also happens while a
 * Set Features that changes KATO is in flight.
 */
static bool queue_param_read(struct nka_assoc *assoc, enum nka_param param, ktime_t now)
{
	struct nka_admin_request *command;
	struct nka_admin_cmd *cmd;

	if (param == NKA_PARAM_KATT) {
		cmd = nka_admin_cmd_get_or_spare(assoc, NKA_CMD_KATT, now);
		if (!cmd || assoc->params.katt.pending_ms)
			return false;
		command = nka_admin_cmd_queue(cmd, nvme_admin_get_features, get_katt_done, now);
		command->sqe.features.fid = cpu_to_le32(NVME_FEAT_KATO);
	} else {
		cmd = nka_admin_cmd_get_or_spare(assoc, NKA_CMD_IDENTIFY, now);
		if (!cmd)
			return false;
		command = nka_admin_cmd_queue(cmd, nvme_admin_identify, identify_done, now);
		command->sqe.identify.cns = NVME_ID_CNS_CTRL;
		command->bytes = NKA_PAGE_BYTES;
	}
	/*
	 * Send the command without a timeout. If the controller ignored it, a timeout would make
	 * the transport tear down a path that works with the stock driver.
	 */
	command->timeout_ms = NKA_NO_TIMEOUT;
	return true;
}

static ktime_t read_param_if_due(struct nka_assoc *assoc, enum nka_param param, ktime_t now)
{
	struct nka_backoff *backoff = &assoc->params.backoffs[param];

	if (param_confirmed(&assoc->params, param)) {
		/*
		 * If the kernel log has warned that @param is unconfirmed, log that @param is now
		 * confirmed. Do so only once the association is live. Until then, nvme-core's own
		 * Identify can still contradict the module's Identify.
		 */
		if (assoc->ctrl->logged_unconfirmed[param] && assoc->params.core_known)
			log_param_confirmed(assoc, param);
		*backoff = (struct nka_backoff) {};
		return KTIME_MAX;
	}
	if (now < backoff->due)
		return backoff->due;
	if (nka_backoff_has_failed(backoff, now))
		log_param_unconfirmed(assoc, param,
				      param == NKA_PARAM_KATT ? "no answer to Get Features" :
								"no answer to Identify");
	if (!queue_param_read(assoc, param, now))
		return KTIME_MAX;
	nka_backoff_sent(backoff, now);
	return backoff->due;
}

/**
 * nka_params_run() - send Get Features or Identify for each parameter that is unconfirmed
 * @ctrl: the controller, of which only the newest association is considered
 * @now: the current time
 *
 * Context: The caller holds nka_lock.
 * Return: when to call this function again, or KTIME_MAX if only an event can make that
 * necessary.
 */
ktime_t nka_params_run(struct nka_ctrl *ctrl, ktime_t now)
{
	ktime_t next;

	lockdep_assert_held(&nka_lock);
	if (!nka_assoc_usable(ctrl->assoc) || nka_ctrl_withholds(ctrl))
		return KTIME_MAX;
	next = read_param_if_due(ctrl->assoc, NKA_PARAM_KATT, now);
	return min(next, read_param_if_due(ctrl->assoc, NKA_PARAM_ID_CTRL, now));
}
