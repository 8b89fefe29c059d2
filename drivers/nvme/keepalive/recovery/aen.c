// SPDX-License-Identifier: GPL-2.0
/*
 * Turns a source's notices on and off (section 5.2.2). One that is not cleared masks
 * nvme-core's own, so its log is read first, after each notice, and when it is turned off.
 */
#include <trace/events/nvme_keepalive.h>

#include "aen.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hooks/aer.h"
#include "log_read.h"

void nka_aen_events_set(struct nka_assoc *source, u32 value)
{
	nka_aen_config_set_by_another(&source->aen.notices, value);
	nka_ctrl_kick(source->ctrl);
}

/* Returns false for one that only somebody else has asked for. */
bool nka_aen_notice(struct nka_assoc *source, u32 notice)
{
	enum nka_log_id id = notice == NKA_NOTICE_CCR ? NKA_LOG_CCR : NKA_LOG_LHC;
	struct nka_aen *aen = &source->aen;
	u32 ours = aen->wanted | (aen->ever_added & ~aen->notices.theirs);

	if (!(notice & ours) || source->ctrl->attach_state >= NKA_CTRL_DETACHED)
		return false;
	trace_nvme_keepalive_notice(source->ctrl->instance, nka_log_pages[id].lid);
	source->as_source.logs[id].masks = true;
	nka_log_request_read(source, id);
	return true;
}

/* Whether nvme-core would be left with a notice that it cannot clear. */
bool nka_aen_needs_disabling(struct nka_ctrl *ctrl)
{
	struct nka_assoc *source = ctrl->assoc;

	return nka_assoc_working(source) &&
	       (source->aen.notices.added || source->aen.notices.unsure ||
		source->as_source.logs[NKA_LOG_CCR].read_needed_since ||
		source->as_source.logs[NKA_LOG_LHC].read_needed_since);
}

static void note_outcome(struct nka_assoc *source, int status)
{
	struct nka_aen *aen = &source->aen;

	if (!status) {
		aen->backoff = (struct nka_backoff) {};
		aen->complained = false;
		return;
	}
	nka_backoff_failed(&aen->backoff, ktime_get());
	aen->refused |= status == NVME_SC_INVALID_FIELD;
	if (status < 0 || aen->complained)
		return;
	aen->complained = true;
	nka_warn(source->ctrl, "cannot turn fast recovery's notices %s: %s (status 0x%03x)",
		 aen->wanted ? "on" : "off", nka_status_str(status), status);
}

static void events_read(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	if (!status)
		nka_aen_config_read(&source->aen.notices, dw0);
	note_outcome(source, status);
}

static void events_written(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_aen_config *notices = &source->aen.notices;
	u32 changed = notices->unsure ? source->aen.ever_added : notices->held ^ notices->sent;
	bool was_unsure = notices->unsure;
	int id;

	nka_aen_config_written(notices, !status);
	note_outcome(source, status);
	if (status)
		return;
	/* For an entry from before the notice was on, or a notice from before it was off */
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (changed & source->aen.ever_added & nka_log_pages[id].notice)
			nka_log_request_read(source, id);
	/* The module's command may have turned nvme-core's notices off for a moment. */
	if (was_unsure)
		nka_aer_check_for_changes(source->ctrl->shadow);
}

/* A log is first read when there is somebody to speak of, so a lone controller is left alone. */
static u32 wanted_from(struct nka_assoc *source)
{
	u32 offered = source->params.id_ctrl.notices, wanted = 0;
	int id;

	if (!offered || source->aen.refused || source->fsm.state != NKA_ASSOC_LIVE ||
	    !nka_is_source(source))
		return 0;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (nka_source_may_have(source, id) && source->as_source.logs[id].answered_at)
			wanted |= nka_log_pages[id].notice & offered;
	return wanted && nka_aer_request(source->ctrl->shadow) ? wanted : 0;
}

static void send(struct nka_assoc *source, struct nka_admin_cmd *cmd, bool write, ktime_t now)
{
	struct nka_aen *aen = &source->aen;
	struct nka_admin_request *command;

	if (write) {
		command = nka_admin_cmd_queue(cmd, nvme_admin_set_features, events_written, now);
		command->sqe.features.dword11 =
			cpu_to_le32(nka_aen_config_write(&aen->notices, aen->wanted));
		aen->ever_added |= aen->notices.added;
	} else {
		command = nka_admin_cmd_queue(cmd, nvme_admin_get_features, events_read, now);
	}
	command->sqe.features.fid = cpu_to_le32(NVME_FEAT_ASYNC_EVENT);
	/* A timeout would take down a path that works on the stock driver. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	nka_backoff_sent(&aen->backoff, now);
}

ktime_t nka_aen_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;
	enum nka_aen_config_step step;
	struct nka_aen *aen;
	struct nka_admin_cmd *cmd;
	u32 wanted;
	int id;

	if (!nka_assoc_working(source))
		return KTIME_MAX;
	aen = &source->aen;
	wanted = wanted_from(source);
	/* An unload does not wait out the pause that failures to turn one on have built up. */
	if (aen->wanted & ~wanted)
		aen->backoff = (struct nka_backoff) {};
	aen->wanted = wanted;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		source->as_source.logs[id].announced = aen->wanted & aen->notices.held &
						    nka_log_pages[id].notice;

	step = nka_aen_config_next(&aen->notices, aen->wanted);
	cmd = nka_admin_cmd_get(source, NKA_CMD_EVENTS, now);
	if (step == NKA_AEN_CONFIG_NOTHING || !cmd)
		return KTIME_MAX;
	if (now < aen->backoff.due)
		return aen->backoff.due;
	send(source, cmd, step == NKA_AEN_CONFIG_WRITE, now);
	return KTIME_MAX;
}
