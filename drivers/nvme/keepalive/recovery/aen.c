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

void nka_listen_events_set(struct nka_assoc *source, u32 value)
{
	nka_notices_set_by_another(&source->listen.notices, value);
	nka_ctrl_kick(source->ctrl);
}

/* Returns false for one that only somebody else has asked for. */
bool nka_listen_notice(struct nka_assoc *source, u32 notice)
{
	enum nka_log_id id = notice == NKA_NOTICE_CCR ? NKA_LOG_CCR : NKA_LOG_LHC;
	struct nka_listen *listen = &source->listen;
	u32 ours = listen->wanted | (listen->ever_added & ~listen->notices.theirs);

	if (!(notice & ours) || source->ctrl->presence >= NKA_CTRL_LEFT)
		return false;
	trace_nvme_keepalive_notice(source->ctrl->instance, nka_logs[id].lid);
	source->source.logs[id].masks = true;
	nka_log_owe(source, id);
	return true;
}

/* Whether nvme-core would be left with a notice that it cannot clear. */
bool nka_listen_owes(struct nka_ctrl *ctrl)
{
	struct nka_assoc *source = ctrl->assoc;

	return nka_assoc_working(source) &&
	       (source->listen.notices.added || source->listen.notices.unsure ||
		source->source.logs[NKA_LOG_CCR].owed_since ||
		source->source.logs[NKA_LOG_LHC].owed_since);
}

static void note_outcome(struct nka_assoc *source, int status)
{
	struct nka_listen *listen = &source->listen;

	if (!status) {
		listen->inquiry = (struct nka_inquiry) {};
		listen->complained = false;
		return;
	}
	nka_inquiry_failed(&listen->inquiry, ktime_get());
	listen->refused |= status == NVME_SC_INVALID_FIELD;
	if (status < 0 || listen->complained)
		return;
	listen->complained = true;
	nka_warn(source->ctrl, "cannot turn fast recovery's notices %s: %s (status 0x%03x)",
		 listen->wanted ? "on" : "off", nka_status_words(status), status);
}

static void events_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	if (!status)
		nka_notices_read(&source->listen.notices, dw0);
	note_outcome(source, status);
}

static void events_written(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_notices *notices = &source->listen.notices;
	u32 changed = notices->unsure ? source->listen.ever_added : notices->held ^ notices->sent;
	bool was_unsure = notices->unsure;
	int id;

	nka_notices_written(notices, !status);
	note_outcome(source, status);
	if (status)
		return;
	/* For an entry from before the notice was on, or a notice from before it was off */
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (changed & source->listen.ever_added & nka_logs[id].notice)
			nka_log_owe(source, id);
	/* The module's command may have turned nvme-core's notices off for a moment. */
	if (was_unsure)
		nka_link_look_for_changes(source->ctrl->link);
}

/* A log is first read when there is somebody to speak of, so a lone controller is left alone. */
static u32 wanted_from(struct nka_assoc *source)
{
	u32 offered = source->facts.identity.notices, wanted = 0;
	int id;

	if (!offered || source->listen.refused || source->life.state != NKA_LIFE_LIVE ||
	    !nka_is_source(source))
		return 0;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (nka_source_may_have(source, id) && source->source.logs[id].answered_at)
			wanted |= nka_logs[id].notice & offered;
	return wanted && nka_link_listen(source->ctrl->link) ? wanted : 0;
}

static void send(struct nka_assoc *source, struct nka_slot *slot, bool write, ktime_t now)
{
	struct nka_listen *listen = &source->listen;
	struct nka_command *command;

	if (write) {
		command = nka_slot_queue(slot, nvme_admin_set_features, events_written, now);
		command->sqe.features.dword11 =
			cpu_to_le32(nka_notices_write(&listen->notices, listen->wanted));
		listen->ever_added |= listen->notices.added;
	} else {
		command = nka_slot_queue(slot, nvme_admin_get_features, events_read, now);
	}
	command->sqe.features.fid = cpu_to_le32(NVME_FEAT_ASYNC_EVENT);
	/* A timeout would take down a path that works on the stock driver. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	nka_inquiry_asked(&listen->inquiry, now);
}

ktime_t nka_listen_poll(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;
	enum nka_notices_step step;
	struct nka_listen *listen;
	struct nka_slot *slot;
	u32 wanted;
	int id;

	if (!nka_assoc_working(source))
		return KTIME_MAX;
	listen = &source->listen;
	wanted = wanted_from(source);
	/* An unload does not wait out the pause that failures to turn one on have built up. */
	if (listen->wanted & ~wanted)
		listen->inquiry = (struct nka_inquiry) {};
	listen->wanted = wanted;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		source->source.logs[id].announced = listen->wanted & listen->notices.held &
						    nka_logs[id].notice;

	step = nka_notices_next(&listen->notices, listen->wanted);
	slot = nka_slot_get(source, NKA_SLOT_EVENTS, now);
	if (step == NKA_NOTICES_NOTHING || !slot)
		return KTIME_MAX;
	if (now < listen->inquiry.due)
		return listen->inquiry.due;
	send(source, slot, step == NKA_NOTICES_WRITE, now);
	return KTIME_MAX;
}
