// SPDX-License-Identifier: GPL-2.0
/* Queues, submits and completes the admin commands that the module sends to a controller. */
#include <linux/slab.h>

#include "admin_cmd.h"
#include "assoc.h"
#include "host/ctrl_info.h"
#include "messages.h"

/**
 * DOC: The module's admin commands
 *
 * Every admin command of the module's is asynchronous, for two reasons. First, the module decides
 * to send a command while it holds the spinlock nka_lock, but submitting takes a mutex. Second, the
 * controller's work item must never wait for an answer, because the same work item has to notice
 * timeouts. A command goes through four steps:
 *
 * 1. Each controller has an array, nka_ctrl.admin_cmds, with one "entry" (a struct nka_admin_cmd)
 *    for each purpose of a command. Under nka_lock, nka_admin_cmd_get() returns the entry for the
 *    wanted purpose, if that entry is free.
 * 2. Before the lock is dropped, nka_admin_cmd_queue() marks the entry busy, and the caller fills
 *    in the command.
 * 3. The work item collects the queued entries with nka_admin_cmds_run(), drops nka_lock, and
 *    calls nka_admin_cmd_submit() for each.
 * 4. admin_cmd_completed() takes nka_lock, marks the entry free, calls the sender's callback and
 *    queues the work item. A command that could not be submitted completes in the same way.
 *
 * Most commands are sent without a timeout, because a block layer timeout would make the
 * transport tear down an association that otherwise works. If such a command is never answered,
 * it keeps its entry and its tag until the association ends. Some purposes therefore have a
 * second, "spare" entry, which allows one more try.
 *
 * Submitting never waits for a free request or for memory. If either is lacking, the command
 * completes with NKA_STATUS_NO_MEMORY. Its entry then cannot be used again until NKA_SEND_RETRY_MS
 * after the command was queued. The sender is responsible for trying again.
 */

/*
 * The module logs a warning when a command has found no memory or no free request this many times
 * in a row. Each entry of nka_ctrl.admin_cmds has its own count.
 */
#define ALLOC_FAILURE_LIMIT	5

static struct nka_ctrl *admin_cmd_to_ctrl(struct nka_admin_cmd *cmd)
{
	return container_of(cmd - cmd->id, struct nka_ctrl, admin_cmds[0]);
}

/*
 * If @cmd is idle and its last command found no memory or no free request, return the earliest time
 * at which @cmd may be used again. Otherwise return 0.
 */
static ktime_t alloc_retry_time(const struct nka_admin_cmd *cmd)
{
	return cmd->alloc_failures && !cmd->busy ? cmd->since + ms_to_ktime(NKA_SEND_RETRY_MS) : 0;
}

static void count_alloc_failure(struct nka_admin_cmd *cmd)
{
	u8 opcode = cmd->command.sqe.common.opcode;

	if (cmd->alloc_failures < ALLOC_FAILURE_LIMIT &&
	    ++cmd->alloc_failures == ALLOC_FAILURE_LIMIT)
		nka_warn(admin_cmd_to_ctrl(cmd),
			 "still no memory or no free request for admin command 0x%02x; retrying",
			 opcode);
}

/*
 * Record for selfcheck.c whether a command passed through the module's hook on nvme_complete_rq().
 * Record nothing for a command that was never sent, because such a command is not expected to pass
 * through the hook.
 */
static void record_hook_check(struct nka_assoc *assoc, int status, bool seen)
{
	if (status == NKA_STATUS_REFUSED || status == NKA_STATUS_NO_MEMORY)
		return;
	if (seen)
		assoc->completion_hook_seen = true;
	else
		assoc->completion_hook_missed = true;
}

static void lose_assoc_on_fatal_status(struct nka_assoc *assoc, int status)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	/*
	 * The transport does not always notice that its admin connection is broken. So if one of
	 * the module's commands was cancelled or refused, treat the association as lost.
	 */
	if (status == NKA_STATUS_LOST || status == NKA_STATUS_REFUSED) {
		nka_assoc_lose(assoc, nka_shadow_loss(ctrl->shadow), false);
	} else if (status == NVME_SC_KA_TIMEOUT_EXPIRED) {
		ctrl->stats[NKA_STAT_TIMEOUTS]++;
		nka_printk(ctrl, KERN_ERR, "the controller answers with %s; disconnecting",
			   nka_status_str(status));
		nka_assoc_lose(assoc, NKA_LOSS_KEEPALIVE, true);
	}
}

static void admin_cmd_completed(struct nka_admin_request *command, int status, u32 dw0, bool seen)
{
	struct nka_admin_cmd *cmd = container_of(command, struct nka_admin_cmd, command);
	struct nka_ctrl *ctrl = admin_cmd_to_ctrl(cmd);

	guard(nka)();
	cmd->busy = false;
	if (status == NKA_STATUS_NO_MEMORY)
		count_alloc_failure(cmd);
	else
		cmd->alloc_failures = 0;

	/*
	 * If the command was delayed between queueing and submission, the controller may have
	 * reconnected by now. Ignore the result in that case, because the result says nothing about
	 * the new association.
	 */
	if (cmd->association == ctrl->assoc->id) {
		record_hook_check(ctrl->assoc, status, seen);
		if (nka_assoc_usable(ctrl->assoc))
			lose_assoc_on_fatal_status(ctrl->assoc, status);
		cmd->done(ctrl->assoc, cmd, status, dw0);
	}
	kfree(command->buffer);
	nka_ctrl_kick(ctrl);
}

/**
 * nka_admin_cmd_get() - get the entry of nka_ctrl.admin_cmds for a command, if the entry is free
 * @assoc: the association to send on, which must be its controller's newest
 * @id: the purpose of the command
 * @now: the current time
 *
 * The entry is not reserved until nka_admin_cmd_queue(), so the caller is free not to use it.
 *
 * Context: The caller holds nka_lock.
 * Return: the entry, or NULL if the entry cannot be used now. An entry cannot be used while it is
 * busy, or for up to NKA_SEND_RETRY_MS after its last command has found no memory or no free
 * request. The controller's work item runs again as soon as the entry can be used.
 */
struct nka_admin_cmd *nka_admin_cmd_get(struct nka_assoc *assoc, enum nka_admin_cmd_id id,
					ktime_t now)
{
	struct nka_admin_cmd *cmd = &assoc->ctrl->admin_cmds[id];

	lockdep_assert_held(&nka_lock);
	if (cmd->busy || now < alloc_retry_time(cmd))
		return NULL;
	if (cmd->association != assoc->id)
		cmd->alloc_failures = 0;
	cmd->id = id;
	cmd->association = assoc->id;
	return cmd;
}

/**
 * nka_admin_cmd_get_or_spare() - get a command's main entry in admin_cmds, or else its spare entry
 * @assoc: the association to send on, which must be its controller's newest
 * @id: the purpose of the command, which must have a _SPARE entry
 * @now: the current time
 *
 * This is for commands without a timeout. If such a command is never answered, its main entry stays
 * busy. The spare entry is used in that case, and allows a second try.
 *
 * Context: The caller holds nka_lock.
 * Return: the main or the spare entry, or NULL if no command can be sent now.
 */
struct nka_admin_cmd *nka_admin_cmd_get_or_spare(struct nka_assoc *assoc, enum nka_admin_cmd_id id,
						 ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	return nka_admin_cmd_get(assoc, assoc->ctrl->admin_cmds[id].busy ? id + 1 : id, now);
}

/**
 * nka_admin_cmd_is_spare() - tell which of its two entries nka_admin_cmd_get_or_spare() returned
 * @cmd: the entry that was returned
 * @of: the ID that was passed to nka_admin_cmd_get_or_spare()
 *
 * Context: Any context.
 * Return: true for the spare, false for the main entry.
 */
bool nka_admin_cmd_is_spare(const struct nka_admin_cmd *cmd, enum nka_admin_cmd_id of)
{
	return cmd->id != of;
}

/**
 * nka_admin_cmd_queue() - queue an admin command for the controller's work item to submit
 * @cmd: a free entry from nka_admin_cmd_get() or nka_admin_cmd_get_or_spare()
 * @opcode: the command's opcode
 * @done: the completion callback
 * @now: the current time
 *
 * Context: The caller holds nka_lock.
 * Return: the request. The caller must fill in the rest of it before dropping nka_lock.
 */
struct nka_admin_request *nka_admin_cmd_queue(struct nka_admin_cmd *cmd, u8 opcode,
					      nka_done_fn *done, ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	cmd->command = (struct nka_admin_request) {
		.sqe.common.opcode = opcode,
		.done = admin_cmd_completed,
	};
	cmd->done = done;
	cmd->since = now;
	cmd->busy = true;
	cmd->queued = true;
	if (current_work() != &admin_cmd_to_ctrl(cmd)->work)
		nka_ctrl_kick(admin_cmd_to_ctrl(cmd));
	return &cmd->command;
}

/**
 * nka_admin_cmds_run() - collect the queued admin commands for submission
 * @ctrl: the controller
 * @to_submit: bitmap in which to set the index of each queued entry. The caller must pass each
 *	of those entries to nka_admin_cmd_submit().
 * @now: the current time
 *
 * Context: The caller holds nka_lock.
 * Return: when to call this function again, or KTIME_MAX. An entry cannot be used for a short time
 * after its command has found no memory or no free request. The result is the earliest time at
 * which such an entry becomes usable again.
 */
ktime_t nka_admin_cmds_run(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now)
{
	ktime_t next = KTIME_MAX;
	int id;

	lockdep_assert_held(&nka_lock);
	for (id = 0; id < NKA_CMD_COUNT; id++) {
		struct nka_admin_cmd *cmd = &ctrl->admin_cmds[id];

		if (cmd->queued)
			__set_bit(id, to_submit);
		cmd->queued = false;
		if (alloc_retry_time(cmd) > now)
			next = min(next, alloc_retry_time(cmd));
	}
	return next;
}

/*
 * Return true if the last ALLOC_FAILURE_LIMIT tries to send command @id on @assoc all failed for
 * lack of a request or of memory.
 *
 * Return false while a command is queued or in flight. alloc_failures is updated only when a
 * command completes, so the count would stay at the limit if the command was sent and is never
 * answered. Also return false if the count dates from another association.
 */
bool nka_admin_cmd_cannot_allocate(const struct nka_assoc *assoc, enum nka_admin_cmd_id id)
{
	const struct nka_admin_cmd *cmd = &assoc->ctrl->admin_cmds[id];

	return cmd->alloc_failures == ALLOC_FAILURE_LIMIT && !cmd->busy &&
	       cmd->association == assoc->id;
}

/**
 * nka_admin_cmds_busy() - test whether any of a controller's admin commands is outstanding
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 * Return: true if an entry of @ctrl->admin_cmds is queued or in flight.
 */
bool nka_admin_cmds_busy(struct nka_ctrl *ctrl)
{
	int id;

	lockdep_assert_held(&nka_lock);
	for (id = 0; id < NKA_CMD_COUNT; id++)
		if (ctrl->admin_cmds[id].busy)
			return true;
	return false;
}

/**
 * nka_admin_cmd_submit() - allocate an admin command's data buffer, and submit the command
 * @cmd: an entry that nka_admin_cmds_run() has collected
 *
 * A failure is reported through the command's callback, possibly before this function returns.
 *
 * Context: The controller's work item, without nka_lock. May sleep.
 */
void nka_admin_cmd_submit(struct nka_admin_cmd *cmd)
{
	struct nka_admin_request *command = &cmd->command;

	/*
	 * Zero the buffer. Otherwise, if the controller transfers less data than was asked for,
	 * old memory contents could be mistaken for log page entries.
	 */
	if (command->bytes)
		command->buffer = kzalloc(command->bytes, GFP_NOWAIT | __GFP_NOWARN);
	if (command->bytes && !command->buffer)
		admin_cmd_completed(command, NKA_STATUS_NO_MEMORY, 0, false);
	else
		nka_admin_submit(admin_cmd_to_ctrl(cmd)->shadow, cmd->association, command);
}
