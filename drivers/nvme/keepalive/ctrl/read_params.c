// SPDX-License-Identifier: GPL-2.0
/*
 * Finds out what a wait rests on, with Get Features and Identify, and asks until
 * the answers can be believed. Meanwhile the worst that the family has seen stands in.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "messages.h"
#include "read_params.h"

/* nvme-core's default KATO, to wait by if the timer has been off all along. */
#define DEFAULT_KATO_MS		5000
/* More than common rounding */
#define NOTABLE_RAISE_MS	1000
#define REASON_BYTES		96

static void learn_from(struct nka_ctrl_params *params, const struct nka_ctrl_params *other)
{
	params->katt.raised_ms = max(params->katt.raised_ms, other->katt.raised_ms);
	params->longest_cqt_ms = max(params->longest_cqt_ms, other->longest_cqt_ms);
}

/* Goes through the members only for a value that is worse than all before it. */
static void share_with(struct nka_subsys *subsys, struct nka_ctrl_params *params)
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
		learn_from(&other->params, params);
}

/* Also with those that are already waiting. */
static void share(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	if (assoc->member.subsys)
		share_with(assoc->member.subsys, &assoc->params);
	list_for_each_entry(other, &assoc->ctrl->assocs, sibling)
		learn_from(&other->params, &assoc->params);
}

/* Before it becomes the newest association. */
void nka_params_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_assoc *earlier = assoc->ctrl->assoc;
	struct nka_ctrl_params *params = &assoc->params;

	nka_katt_accepted(&params->katt, kato_ms);
	if (!earlier) {
		params->katt.earlier_ms = kato_ms ? 0 : DEFAULT_KATO_MS;
		return;
	}
	params->katt.earlier_ms = nka_katt_longest_ms(&earlier->params.katt);
	params->earlier_cirn = earlier->params.id_ctrl.instance.cirn ?: earlier->params.earlier_cirn;
	learn_from(params, &earlier->params);
}

static bool contradicts_core(const struct nka_ctrl_params *params, const struct nka_id_ctrl *id_ctrl)
{
	return params->core_known &&
	       (id_ctrl->kas != params->katt.core_kas || id_ctrl->tbkas != params->core_tbkas);
}

void nka_params_live(struct nka_assoc *assoc)
{
	struct nka_ctrl_params *params = &assoc->params;

	params->core_known = true;
	params->katt.core_kas = nka_shadow_kas(assoc->ctrl->shadow);
	params->core_tbkas = nka_shadow_tbkas(assoc->ctrl->shadow);
	if (params->identified && contradicts_core(params, &params->id_ctrl)) {
		params->identified = false;
		params->id_ctrl = (struct nka_id_ctrl) {};
	}
	share(assoc);
}

void nka_params_kato_accepted(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_ctrl_params *params = &assoc->params;

	nka_katt_accepted(&params->katt, kato_ms);
	params->kato_set_at = ktime_get();
	params->read_back = false;
	params->backoffs[NKA_PARAM_KATT] = (struct nka_backoff) {};
}

static bool is_settled(const struct nka_ctrl_params *params, enum nka_param param)
{
	if (param == NKA_PARAM_KATT)
		return nka_katt_confirmed(&params->katt);
	return params->identified && !params->cirn_repeated;
}

/* Once, however many tries and associations it takes. */
static void say_unconfirmed(struct nka_assoc *assoc, enum nka_param param, const char *reason)
{
	const struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* Without a timeout, a discovery controller need not have the feature. */
	if (ctrl->said_unconfirmed[param] || (param == NKA_PARAM_KATT && !params->katt.asked_ms))
		return;
	ctrl->said_unconfirmed[param] = true;
	if (param == NKA_PARAM_KATT)
		nka_printk(ctrl, KERN_WARNING,
			"KATT is unconfirmed: %s; waits are going by the %u ms that it may be",
			reason, nka_katt_longest_ms(&params->katt));
	else if (params->identified)
		nka_printk(ctrl, KERN_WARNING, "the instance is unconfirmed: %s; no fast recovery",
			reason);
	else
		nka_printk(ctrl, KERN_WARNING,
			"mode, CQT and instance are unconfirmed: %s; assuming the longest recovery",
			reason);
}

static void say_settled(struct nka_assoc *assoc, enum nka_param param)
{
	const struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	ctrl->said_unconfirmed[param] = false;
	if (param == NKA_PARAM_KATT)
		nka_printk(ctrl, KERN_INFO, "KATT is now confirmed: %u ms", nka_katt_ms(&params->katt));
	else
		nka_printk(ctrl, KERN_INFO,
			"mode, CQT and instance are now confirmed: %s based, CQT %u ms",
			params->id_ctrl.tbkas ? "traffic" : "command", params->id_ctrl.cqt_ms);
}

static void try_later(struct nka_assoc *assoc, enum nka_param param, const char *reason)
{
	if (is_settled(&assoc->params, param))
		return;
	nka_backoff_failed(&assoc->params.backoffs[param], ktime_get());
	if (nka_assoc_usable(assoc))
		say_unconfirmed(assoc, param, reason);
}

static void command_failed(struct nka_assoc *assoc, enum nka_param param, const char *name,
			   int status)
{
	char reason[REASON_BYTES];

	if (status > 0)
		snprintf(reason, sizeof(reason), "%s failed with %s (status 0x%03x)", name,
			 nka_status_str(status), status);
	else
		snprintf(reason, sizeof(reason), "no memory or no free request for %s", name);
	try_later(assoc, param, reason);
}

static void say_raised(struct nka_ctrl *ctrl, const struct nka_katt *katt)
{
	u32 katt_ms = nka_katt_ms(katt);

	if (ctrl->said_raised || !katt->asked_ms || katt_ms != katt->reported_ms ||
	    katt_ms <= (u64)katt->asked_ms + NOTABLE_RAISE_MS)
		return;
	/* Its timeouts go by KATO, and it has no writes to wait for. */
	if (nka_shadow_is_discovery(ctrl->shadow))
		return;
	ctrl->said_raised = true;
	nka_printk(ctrl, KERN_WARNING,
		"the controller raised KATO %u ms to KATT %u ms; waits go by KATT, and so do timeouts unless detect=kato",
		katt->asked_ms, katt_ms);
}

static void katt_reported(struct nka_assoc *assoc, u32 katt_ms)
{
	struct nka_katt *katt = &assoc->params.katt;
	char reason[REASON_BYTES];

	nka_katt_reported(katt, katt_ms);
	share(assoc);
	say_raised(assoc->ctrl, katt);
	if (nka_katt_confirmed(katt))
		return;
	snprintf(reason, sizeof(reason),
		 "the controller reports an impossible %u ms for KATO %u ms and KAS %u",
		 katt_ms, katt->asked_ms, max(katt->kas, katt->core_kas));
	try_later(assoc, NKA_PARAM_KATT, reason);
}

static void katt_read(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* It may be about the timeout before. */
	if (cmd->since < params->kato_set_at)
		return;

	if (status)
		command_failed(assoc, NKA_PARAM_KATT, "Get Features", status);
	else
		katt_reported(assoc, dw0);
	if (status < 0)
		return;
	params->read_back = true;
	nka_core_store_kato(ctrl->shadow, ctrl->kato_ms);
	trace_nvme_keepalive_katt(ctrl->instance, params->katt.asked_ms, nka_katt_ms(&params->katt));
}

/* Returns why it does not settle the matter, or NULL. */
static const char *take_id_ctrl(struct nka_assoc *assoc, struct nka_id_ctrl id_ctrl,
				 ktime_t asked_at)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (id_ctrl.instance.cntlid != nka_shadow_cntlid(ctrl->shadow))
		return "Identify gives another controller's ID";
	params->katt.kas = id_ctrl.kas;
	if (contradicts_core(params, &id_ctrl))
		return "Identify contradicts what nvme-core was told";

	ctrl->cqt_ms = id_ctrl.cqt_ms;
	trace_nvme_keepalive_identity(ctrl->instance, assoc->id, &id_ctrl);
	params->identified = true;
	params->identify_asked_at = asked_at;
	params->identified_at = ktime_get();
	params->id_ctrl = id_ctrl;
	params->like_cores_last = id_ctrl.kas == nka_shadow_kas(ctrl->shadow) &&
				 id_ctrl.tbkas == nka_shadow_tbkas(ctrl->shadow);
	nka_subsys_index(assoc);

	/* Figure 328: every Connect makes a new one. Resetting the old instance would "succeed". */
	params->cirn_repeated = params->earlier_cirn && id_ctrl.instance.cirn == params->earlier_cirn;
	if (!params->cirn_repeated)
		return NULL;
	params->id_ctrl.instance = (struct nka_instance) { .cntlid = id_ctrl.instance.cntlid };
	return "Identify repeats an earlier association's CIRN";
}

/* One of two answers is false, and a third would not show which. */
static void compare_cqt(struct nka_assoc *assoc, const struct nka_id_ctrl *id_ctrl)
{
	struct nka_ctrl_params *params = &assoc->params;

	if (!nka_params_cqt_confirmed(params) || id_ctrl->cqt_ms == params->id_ctrl.cqt_ms ||
	    id_ctrl->instance.cntlid != params->id_ctrl.instance.cntlid ||
	    contradicts_core(params, id_ctrl))
		return;
	params->cqt_disputed = true;
	nka_printk(assoc->ctrl, KERN_WARNING,
		"CQT is unconfirmed: Identify gives both %u and %u ms; assuming the longest",
		params->id_ctrl.cqt_ms, id_ctrl->cqt_ms);
}

static void identify_read(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_ctrl_params *params = &assoc->params;
	struct nka_id_ctrl id_ctrl;

	if (status) {
		command_failed(assoc, NKA_PARAM_ID_CTRL, "Identify", status);
		return;
	}
	id_ctrl = nka_decode_identify(cmd->command.buffer);
	params->longest_cqt_ms = max(params->longest_cqt_ms, id_ctrl.cqt_ms);
	share(assoc);
	compare_cqt(assoc, &id_ctrl);
	if (!is_settled(params, NKA_PARAM_ID_CTRL))
		try_later(assoc, NKA_PARAM_ID_CTRL, take_id_ctrl(assoc, id_ctrl, cmd->since));
}

static bool ask(struct nka_assoc *assoc, enum nka_param param, ktime_t now)
{
	struct nka_admin_request *command;
	struct nka_admin_cmd *cmd;

	if (param == NKA_PARAM_KATT) {
		cmd = nka_admin_cmd_get_or_spare(assoc, NKA_CMD_KATT, now);
		if (!cmd || assoc->params.katt.pending_ms)
			return false;
		command = nka_admin_cmd_queue(cmd, nvme_admin_get_features, katt_read, now);
		command->sqe.features.fid = cpu_to_le32(NVME_FEAT_KATO);
	} else {
		cmd = nka_admin_cmd_get_or_spare(assoc, NKA_CMD_IDENTIFY, now);
		if (!cmd)
			return false;
		command = nka_admin_cmd_queue(cmd, nvme_admin_identify, identify_read, now);
		command->sqe.identify.cns = NVME_ID_CNS_CTRL;
		command->bytes = NKA_PAGE_BYTES;
	}
	/* A timeout would take down a path that works on the stock driver. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	return true;
}

static ktime_t pursue(struct nka_assoc *assoc, enum nka_param param, ktime_t now)
{
	struct nka_backoff *backoff = &assoc->params.backoffs[param];

	if (is_settled(&assoc->params, param)) {
		/* Until the controller is live, nvme-core's Identify can still contradict it. */
		if (assoc->ctrl->said_unconfirmed[param] && assoc->params.core_known)
			say_settled(assoc, param);
		*backoff = (struct nka_backoff) {};
		return KTIME_MAX;
	}
	if (now < backoff->due)
		return backoff->due;
	if (nka_backoff_has_failed(backoff, now))
		say_unconfirmed(assoc, param, param == NKA_PARAM_KATT ? "no answer to Get Features" :
								     "no answer to Identify");
	if (!ask(assoc, param, now))
		return KTIME_MAX;
	nka_backoff_sent(backoff, now);
	return backoff->due;
}

ktime_t nka_params_run(struct nka_ctrl *ctrl, ktime_t now)
{
	ktime_t next;

	if (!nka_assoc_usable(ctrl->assoc) || nka_ctrl_withholds(ctrl))
		return KTIME_MAX;
	next = pursue(ctrl->assoc, NKA_PARAM_KATT, now);
	return min(next, pursue(ctrl->assoc, NKA_PARAM_ID_CTRL, now));
}
