// SPDX-License-Identifier: GPL-2.0
/* Enables and disables the notices that announce changes in a source's two log pages. */

/**
 * DOC: Notices for fast recovery
 *
 * A source is a working controller that can report on an impacted (lost) controller of its
 * subsystem, through its Cross-Controller Reset and Lost Host Communication log pages. For each
 * page the source may offer a *notice*: an Asynchronous Event Notification (AEN) of type Notice,
 * which says that the page has changed. Notices spare the module from polling quickly.
 *
 * Once a controller has sent a notice, it masks all further notices until the host clears the
 * notice by reading its log page (section 5.2.2). The masked notices include those on which
 * nvme-core relies, such as namespace changes. And nvme-core does not know how to clear the notices
 * of these two pages. So the module must never leave either notice uncleared:
 *
 * 1. A notice is enabled only after its log page has been read successfully.
 * 2. nka_aen_run() reads the Asynchronous Event Configuration feature if its value is unknown, and
 *    then writes the feature with the notice's bit added. protocol/aen_config.c keeps the bits that
 *    nvme-core or the user has set.
 * 3. When the notice arrives, hooks/aer.c passes the notice to nka_aen_notice() and not to
 *    nvme-core, and log_read.c reads the page at once.
 * 4. When fast recovery is turned off or the module unloads, nka_aen_run() takes the bit out again,
 *    and the page is read a last time.
 *
 * Every function here runs under nka_lock.
 */
#include <trace/events/nvme_keepalive.h>

#include "aen.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hooks/aer.h"
#include "log_read.h"

/**
 * nka_aen_set_by_another() - record that somebody else has set the Asynchronous Event Configuration
 * @source: the association on which nvme-core's or the user's Set Features has succeeded
 * @value: the value that was set
 *
 * The work item then adds the module's bits again if @value lacks them.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_aen_set_by_another(struct nka_assoc *source, u32 value)
{
	lockdep_assert_held(&nka_lock);
	nka_aen_config_set_by_another(&source->aen.notices, value);
	nka_ctrl_kick(source->ctrl);
}

/**
 * nka_aen_notice() - handle a notice about one of a source's two log pages
 * @source: the association on which the notice has arrived
 * @notice: NKA_NOTICE_CCR or NKA_NOTICE_LHC
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if the module will read the log page and so clear the notice. False if the notice is
 * left to nvme-core. That happens if the notice is enabled for somebody else and not for the
 * module, or if the module has detached.
 */
bool nka_aen_notice(struct nka_assoc *source, u32 notice)
{
	enum nka_log_id id = notice == NKA_NOTICE_CCR ? NKA_LOG_CCR : NKA_LOG_LHC;
	struct nka_aen *aen = &source->aen;
	u32 ours = aen->wanted | (aen->ever_added & ~aen->notices.theirs);

	lockdep_assert_held(&nka_lock);
	if (!(notice & ours) || source->ctrl->attach_state >= NKA_CTRL_DETACHED)
		return false;
	trace_nvme_keepalive_notice(source->ctrl->instance, nka_log_pages[id].lid);
	source->as_source.logs[id].masks_notices = true;
	nka_log_request_read(source, id);
	return true;
}

/**
 * nka_aen_needs_disabling() - check whether a detach has to wait for the module's notices
 * @ctrl: the controller
 *
 * If the module detached too early, nvme-core would be left with a notice that it cannot clear.
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if a notice that the module added may still be enabled, or if a requested read of a
 * log page is still pending.
 */
bool nka_aen_needs_disabling(struct nka_ctrl *ctrl)
{
	struct nka_assoc *source = ctrl->assoc;

	lockdep_assert_held(&nka_lock);
	return nka_assoc_working(source) &&
	       (source->aen.notices.added || source->aen.notices.unsure ||
		source->as_source.logs[NKA_LOG_CCR].read_needed_since ||
		source->as_source.logs[NKA_LOG_LHC].read_needed_since);
}

/*
 * Handles the status of a Get Features or Set Features for the Asynchronous Event Configuration. A
 * failure delays the next try, and the first error status in a row is logged. After Invalid Field
 * in Command, the module stops trying to enable notices on this association.
 */
static void handle_feature_status(struct nka_assoc *source, int status)
{
	struct nka_aen *aen = &source->aen;

	if (!status) {
		aen->backoff = (struct nka_backoff) {};
		aen->warned = false;
		return;
	}
	nka_backoff_failed(&aen->backoff, ktime_get());
	aen->refused |= status == NVME_SC_INVALID_FIELD;
	if (status < 0 || aen->warned)
		return;
	aen->warned = true;
	nka_warn(source->ctrl, "cannot turn fast recovery's notices %s: %s (status 0x%03x)",
		 aen->wanted ? "on" : "off", nka_status_str(status), status);
}

static void get_aen_config_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status,
				u32 dw0)
{
	if (!status)
		nka_aen_config_read(&source->aen.notices, dw0);
	handle_feature_status(source, status);
}

static void set_aen_config_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status,
				u32 dw0)
{
	struct nka_aen_config *notices = &source->aen.notices;
	u32 changed = notices->unsure ? source->aen.ever_added : notices->held ^ notices->sent;
	bool was_unsure = notices->unsure;
	int id;

	nka_aen_config_written(notices, !status);
	handle_feature_status(source, status);
	if (status)
		return;
	/*
	 * Read the log page of each notice that the module has just enabled or disabled. After
	 * enabling, the read finds entries that were made earlier, for which no notice will come.
	 * After disabling, the read clears a notice that the controller may have sent just before.
	 */
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (changed & source->aen.ever_added & nka_log_pages[id].notice)
			nka_log_request_read(source, id);
	/*
	 * was_unsure means that the module's previous Set Features raced with a Set Features from
	 * nvme-core or the user. If the module's command was executed last, it may have turned
	 * nvme-core's notices off until now. So make nvme-core look for changes that it has missed.
	 */
	if (was_unsure)
		nka_aer_check_for_changes(source->ctrl->shadow);
}

/*
 * Returns the bits of the notices that should be enabled on @source now. A notice can arrive only
 * through an outstanding Asynchronous Event Request, so this function also has nka_aer_request()
 * send that request if necessary. If the request cannot be ensured, no notice is wanted.
 *
 * A notice is wanted only after its log page has been read successfully (answered_at). log_read.c
 * does not read a page until the subsystem has a second association. So the module never changes
 * the Asynchronous Event Configuration of a subsystem's only controller.
 */
static u32 wanted_notices(struct nka_assoc *source)
{
	u32 offered = source->params.id_ctrl.notices, wanted = 0;
	int id;

	if (!offered || source->aen.refused || source->fsm.state != NKA_ASSOC_LIVE ||
	    !nka_is_source(source))
		return 0;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		if (nka_source_may_have_log(source, id) && source->as_source.logs[id].answered_at)
			wanted |= nka_log_pages[id].notice & offered;
	return wanted && nka_aer_request(source->ctrl->shadow) ? wanted : 0;
}

static void queue_aen_config_cmd(struct nka_assoc *source, struct nka_admin_cmd *cmd, bool write,
				 ktime_t now)
{
	struct nka_aen *aen = &source->aen;
	struct nka_admin_request *command;

	if (write) {
		command = nka_admin_cmd_queue(cmd, nvme_admin_set_features, set_aen_config_done,
					      now);
		command->sqe.features.dword11 =
			cpu_to_le32(nka_aen_config_write(&aen->notices, aen->wanted));
		aen->ever_added |= aen->notices.added;
	} else {
		command = nka_admin_cmd_queue(cmd, nvme_admin_get_features, get_aen_config_done,
					      now);
	}
	command->sqe.features.fid = cpu_to_le32(NVME_FEAT_ASYNC_EVENT);
	/*
	 * Send the command without a timeout. Otherwise a controller that ignores the command would
	 * be reset, although it works well without this module.
	 */
	command->timeout_ms = NKA_NO_TIMEOUT;
	nka_backoff_sent(&aen->backoff, now);
}

/**
 * nka_aen_run() - enable or disable a controller's notices as fast recovery needs them
 * @ctrl: the controller
 * @now: the current time
 *
 * Context: The controller's work item, under nka_lock.
 * Return: when to call this function again, or KTIME_MAX if no call is due.
 */
ktime_t nka_aen_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;
	enum nka_aen_config_step step;
	struct nka_aen *aen;
	struct nka_admin_cmd *cmd;
	u32 wanted;
	int id;

	lockdep_assert_held(&nka_lock);
	if (!nka_assoc_working(source))
		return KTIME_MAX;
	aen = &source->aen;
	wanted = wanted_notices(source);
	/*
	 * When a notice is no longer wanted, reset the backoff that earlier failures have built up,
	 * so that the notice is disabled at once. Otherwise an unload of the module would have to
	 * wait for that backoff.
	 */
	if (aen->wanted & ~wanted)
		aen->backoff = (struct nka_backoff) {};
	aen->wanted = wanted;
	for (id = 0; id < NKA_LOG_COUNT; id++)
		source->as_source.logs[id].notice_on = aen->wanted & aen->notices.held &
						       nka_log_pages[id].notice;

	step = nka_aen_config_next(&aen->notices, aen->wanted);
	cmd = nka_admin_cmd_get(source, NKA_CMD_EVENTS, now);
	if (step == NKA_AEN_CONFIG_NOTHING || !cmd)
		return KTIME_MAX;
	if (now < aen->backoff.due)
		return aen->backoff.due;
	queue_aen_config_cmd(source, cmd, step == NKA_AEN_CONFIG_WRITE, now);
	return KTIME_MAX;
}
