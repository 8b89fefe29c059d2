// SPDX-License-Identifier: GPL-2.0
/* Starts an association's recovery wait, and releases its held commands when the wait is over. */

/**
 * DOC: The recovery wait
 *
 * When the host loses an association, the controller may still execute commands that it has not
 * answered. If the host retried such a write at once, the original could run later and overwrite
 * newer data. So the module holds these commands until the controller must have stopped (section
 * 9.6).
 *
 * The association or controller that was lost is called *impacted*. The *timed wait* is the time
 * after which the impacted controller must have stopped by itself; wait_length.c works out its
 * length. A *proof* is information that can end the wait sooner, because it shows that the impacted
 * controller has stopped or has at least noticed the loss.
 *
 * The state machine in protocol/assoc_state.c makes the decisions. This file passes events to the
 * state machine and carries out the actions that it returns:
 *
 * 1. The transport cancels a command. hooks/complete.c offers the command to nka_recovery_hold(),
 *    which hands it to hold/hold.c. The first held command begins the wait.
 * 2. The transport finishes its teardown, and nka_recovery_ended() records when the last commands
 *    were sent.
 * 3. Proofs may arrive through nka_recovery_event(): from the controller's own registers, from the
 *    other files of recovery/, from query/, or from the confirm_loss file in sysfs.
 * 4. The controller's work item calls nka_recovery_tick() each time that it runs. Once the wait is
 *    over, that function tells hold/hold.c to release the commands.
 *
 * Everything here runs under nka_lock, except that the two functions for unloading,
 * nka_recovery_await_all() and nka_recovery_close(), are called without it and may sleep.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/wait_bit.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hold/hold.h"
#include "host/ctrl_info.h"
#include "recovery.h"

/*
 * The time of a controller's last answer (fsm->heard_at) is measured in jiffies, so the recorded
 * time can be this much later than the real time.
 */
#define ANSWER_LAG_NS		(3 * TICK_NSEC)
/* How long a connection may have been broken before the module records the loss */
#define TEARDOWN_LAG_NS	(250 * NSEC_PER_MSEC)

/* The number of associations that are in a recovery wait, over all controllers */
static atomic_t nr_recoveries;
/* Set by nka_recovery_close() when the module unloads. No wait begins after that. */
static bool closed_for_unload;

/* Returns whether a command that is lost on @assoc now has to be held. */
static bool holds_lost_commands(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* Once a wait has begun, hold every further lost command, whatever the settings are now. */
	if (nka_fsm_waiting(&assoc->fsm))
		return true;
	if (closed_for_unload || ctrl->attach_state >= NKA_CTRL_DETACHED)
		return false;
	return assoc->recovery.committed ||
	       (ctrl->settings[NKA_SETTING_ENABLE] &&
		ctrl->settings[NKA_SETTING_RECOVERY] != NKA_RECOVERY_OFF);
}

/**
 * nka_recovery_commit() - keep protecting a loss that has already begun
 * @ctrl: the controller
 *
 * A loss begins when nvme-core leaves NVME_CTRL_LIVE, which can be long before the transport
 * cancels the first command. If a loss has begun and the current settings protect the controller,
 * this function sets recovery.committed. The lost commands are then held even if protection is
 * turned off before the transport cancels them. Call this function before changing a setting or
 * detaching from @ctrl.
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if the newest association of @ctrl is being torn down and its commands will be held.
 */
bool nka_recovery_commit(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	lockdep_assert_held(&nka_lock);
	if (!assoc || !ctrl->shadow || assoc->fsm.reached < NKA_ASSOC_LIVE ||
	    assoc->fsm.state >= NKA_ASSOC_CLOSING)
		return false;
	if (assoc->fsm.state > NKA_ASSOC_LIVE || nka_shadow_teardown_begun(ctrl->shadow))
		assoc->recovery.committed = holds_lost_commands(assoc);
	return assoc->recovery.committed;
}

/**
 * nka_recovery_hold() - hold a command that got no answer, and begin the wait if necessary
 * @assoc: the association on which the command was sent
 * @lost: the command
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if the command is now held, or false if the caller has to let nvme-core complete it.
 */
bool nka_recovery_hold(struct nka_assoc *assoc, const struct nka_lost_cmd *lost)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	unsigned int actions;

	lockdep_assert_held(&nka_lock);
	if (!holds_lost_commands(assoc))
		return false;
	actions = nka_assoc_step(assoc, (struct nka_event) {
		.type = lost->kernel_admin ? NKA_EVENT_KERNEL_ADMIN_LOST : NKA_EVENT_COMMAND_LOST,
		.loss = nka_shadow_loss(ctrl->shadow),
	});
	if (!(actions & NKA_DO_HOLD))
		return false;

	if (actions & NKA_DO_BEGIN_WAIT) {
		assoc->recovery.held_since = ktime_get();
		assoc->recovery.logged_end = 0;
		atomic_inc(&nr_recoveries);
	}
	nka_held_add(assoc->held, lost);
	ctrl->stats[NKA_STAT_COMMANDS_HELD]++;
	trace_nvme_keepalive_hold(ctrl->instance, assoc->id, assoc->fsm.held, lost->class);
	return true;
}

/**
 * nka_recovery_answered() - stop waiting for a held request that the controller has answered
 * @ctrl: the controller
 * @rq: the request, which was held before its answer arrived
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if @rq is no longer held and may complete. False if @rq has to stay held. That
 * happens, for example, if @rq overlaps an older held write, and has to be written again after that
 * write.
 */
bool nka_recovery_answered(struct nka_ctrl *ctrl, struct request *rq)
{
	struct nka_assoc *assoc;
	bool may_complete = false;

	lockdep_assert_held(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node)
		if (nka_held_remove(assoc->held, rq, &may_complete) && assoc->fsm.held)
			nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_ANSWERED });
	nka_ctrl_kick(ctrl);
	return may_complete;
}

/**
 * nka_recovery_event() - pass a proof or a register event to an association's state machine
 * @assoc: the association
 * @event: a proof, or an event from the controller's CC or CSTS register
 * @source: N of the controller nvmeN that gave the proof, or -1 if no other controller did
 *
 * If the state machine accepts @event as a new proof, @source is saved, so that the "wait over"
 * line in the kernel log can name that controller.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_recovery_event(struct nka_assoc *assoc, struct nka_event event, int source)
{
	const struct nka_wait *wait = &assoc->fsm.wait;

	lockdep_assert_held(&nka_lock);
	if (!(nka_assoc_step(assoc, event) & NKA_DO_NOTE_PROOF))
		return;
	assoc->recovery.source = source;
	trace_nvme_keepalive_proof(assoc->ctrl->instance, assoc->id,
				   wait->stopped_by ?: wait->noticed_by, source);
}

/**
 * nka_recovery_confirm_loss() - handle a write to the confirm_loss file in sysfs
 * @ctrl: the controller
 *
 * The administrator asserts that the controller has noticed the loss. Each waiting association of
 * @ctrl then stops waiting for the controller's Keep Alive timeout, and only the quiesce time
 * remains.
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: 0, or -ESRCH if no association of @ctrl is waiting.
 */
int nka_recovery_confirm_loss(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	lockdep_assert_held(&nka_lock);
	if (!nka_ctrl_recovering(ctrl)) {
		nka_warn(ctrl, "confirm_loss: refused: no recovery is in progress");
		return -ESRCH;
	}
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node)
		if (nka_fsm_waiting(&assoc->fsm))
			nka_recovery_proof(assoc, NKA_METHOD_FABRIC, -1);
	return 0;
}

/*
 * For an association that has ended, returns the last time at which it is believed to have worked.
 *
 * If the loss was a timeout or was reported by another controller, the path may have failed long
 * before. The result is then the time of the controller's last answer. A transport error, reset or
 * delete is seen promptly. The result is then TEARDOWN_LAG_NS before the loss, or the time of the
 * last answer, whichever is later.
 */
static ktime_t last_known_working(const struct nka_assoc_fsm *fsm)
{
	ktime_t heard = fsm->heard_at - ANSWER_LAG_NS;

	if (fsm->loss == NKA_LOSS_KEEPALIVE || fsm->loss == NKA_LOSS_IO_TIMEOUT ||
	    fsm->loss == NKA_LOSS_REPORTED)
		return heard;
	return max(heard, (fsm->loss ? fsm->lost_at : ktime_get()) - TEARDOWN_LAG_NS);
}

/**
 * nka_recovery_ended() - handle the end of the transport's teardown of an association
 * @assoc: the controller's newest association
 *
 * Copies the times of the association's last commands out of ctrl->shadow, because the next
 * association will overwrite those times.
 *
 * Also looks for other associations of the subsystem that began to wait while @assoc still worked.
 * The stock driver could have retried their lost commands on @assoc, and succeeded.
 * nka_held_missed_a_path() marks their held commands, so that those commands wait for a reconnect
 * instead of failing for lack of a path.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_recovery_ended(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_assoc *waiting;
	ktime_t until;

	lockdep_assert_held(&nka_lock);
	nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_ENDED });
	nka_refresh_wait(assoc);
	if (!subsys || assoc->fsm.reached < NKA_ASSOC_LIVE)
		return;
	until = last_known_working(&assoc->fsm);
	list_for_each_entry(waiting, &subsys->roles[NKA_ROLE_WAITING],
			    member.roles[NKA_ROLE_WAITING]) {
		/*
		 * The list is in the order in which the waits began. So stop at the first wait that
		 * began after @assoc had stopped working.
		 */
		if (waiting->recovery.held_since >= until)
			break;
		if (waiting != assoc)
			nka_held_missed_a_path(waiting->held, waiting->ctrl == assoc->ctrl);
	}
}

/**
 * nka_recovery_tick() - advance an association's state machine to the current time
 * @assoc: any association
 *
 * Announces the wait when that is due, and releases the held commands when the wait is over.
 *
 * Context: The controller's work item, under nka_lock.
 * Return: the state machine's actions, a set of &enum nka_action. The caller has to carry out
 * NKA_DO_DISCONNECT and NKA_DO_FORCE; the other actions have been carried out.
 */
unsigned int nka_recovery_tick(struct nka_assoc *assoc)
{
	unsigned int held = assoc->fsm.held, actions;

	lockdep_assert_held(&nka_lock);
	if (assoc->fsm.loss)
		nka_refresh_wait(assoc);
	actions = nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_TICK });

	if (actions & NKA_DO_ANNOUNCE_WAIT)
		nka_announce_wait(assoc, held, ktime_get());
	if (actions & NKA_DO_ANNOUNCE_OVERDUE)
		nka_announce_queued_packets(assoc);
	if (actions & NKA_DO_ANNOUNCE_RELEASE)
		nka_announce_release(assoc, held, ktime_get());
	if (actions & NKA_DO_RELEASE) {
		nka_held_release(assoc->held);
		if (atomic_dec_and_test(&nr_recoveries))
			wake_up_var(&nr_recoveries);
	}
	return actions;
}

static bool nka_recovery_any(void)
{
	return atomic_read(&nr_recoveries);
}

/**
 * nka_recovery_close() - stop holding commands for good, so that the module can unload
 *
 * Context: Process context, without nka_lock. May sleep.
 * Return: true if nothing is held and nothing will be held from now on. False if something is still
 * held, or if a write in flight may overlap a retried write and so may have to be written again.
 * After false, the caller tries again later.
 */
bool nka_recovery_close(void)
{
	u64 checked_at_ns = ktime_get_ns();

	if (nka_any_io(nka_hold_may_need_request))
		return false;
	guard(nka)();
	closed_for_unload = !nka_recovery_any() && nka_holds_close(checked_at_ns);
	return closed_for_unload;
}

/**
 * nka_recovery_await_all() - sleep until no association is in a recovery wait
 *
 * The unload calls this function before it detaches from any controller. That keeps every
 * controller available as a source, whose proof can end another controller's wait early.
 *
 * Context: Process context, without nka_lock. Sleeps.
 */
void nka_recovery_await_all(void)
{
	if (nka_recovery_any())
		pr_info("unloading once the recoveries in progress are over\n");
	/* Wake up every second, so that the hung task detector does not report a long wait. */
	while (!wait_var_event_timeout(&nr_recoveries, !nka_recovery_any(), HZ))
		;
}
