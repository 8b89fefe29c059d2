// SPDX-License-Identifier: GPL-2.0
/* Admin commands: queued under the lock, submitted by the work item, never waited for. */
#include <linux/slab.h>

#include "admin_cmd.h"
#include "assoc.h"
#include "host/ctrl_info.h"
#include "messages.h"

#define STARVED_TRIES	5

static struct nka_ctrl *ctrl_of(struct nka_admin_cmd *cmd)
{
	return container_of(cmd - cmd->id, struct nka_ctrl, admin_cmds[0]);
}

static ktime_t retry_at(const struct nka_admin_cmd *cmd)
{
	return cmd->starved && !cmd->busy ? cmd->since + ms_to_ktime(NKA_SEND_RETRY_MS) : 0;
}

static void note_starvation(struct nka_admin_cmd *cmd)
{
	u8 opcode = cmd->command.sqe.common.opcode;

	if (cmd->starved < STARVED_TRIES && ++cmd->starved == STARVED_TRIES)
		nka_warn(ctrl_of(cmd), "still no memory or no free request for admin command 0x%02x; retrying",
			 opcode);
}

static void note_return(struct nka_assoc *assoc, int status, bool seen)
{
	if (status == NKA_STATUS_REFUSED || status == NKA_STATUS_NO_MEMORY)
		return;
	if (seen)
		assoc->came_back_seen = true;
	else
		assoc->came_back_unseen = true;
}

static void lose_if_over(struct nka_assoc *assoc, int status)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* A broken admin connection is not always noticed by the transport. */
	if (status == NKA_STATUS_LOST || status == NKA_STATUS_REFUSED) {
		nka_assoc_lose(assoc, nka_shadow_loss(ctrl->shadow), false);
	} else if (status == NVME_SC_KA_TIMEOUT_EXPIRED) {
		ctrl->stats[NKA_STAT_TIMEOUTS]++;
		nka_printk(ctrl, KERN_ERR, "the controller answers with %s; disconnecting",
			nka_status_str(status));
		nka_assoc_lose(assoc, NKA_LOSS_KEEPALIVE, true);
	}
}

static void completed(struct nka_admin_request *command, int status, u32 dw0, bool seen)
{
	struct nka_admin_cmd *cmd = container_of(command, struct nka_admin_cmd, command);
	struct nka_ctrl *ctrl = ctrl_of(cmd);

	guard(nka)();
	cmd->busy = false;
	if (status == NKA_STATUS_NO_MEMORY)
		note_starvation(cmd);
	else
		cmd->starved = 0;

	/* One that was held up on its way can be refused, or answered, on a later association. */
	if (cmd->association == ctrl->assoc->id) {
		note_return(ctrl->assoc, status, seen);
		if (nka_assoc_usable(ctrl->assoc))
			lose_if_over(ctrl->assoc, status);
		cmd->done(ctrl->assoc, cmd, status, dw0);
	}
	kfree(command->buffer);
	nka_ctrl_kick(ctrl);
}

/* The slot if it can take a command for this usable association, or NULL. */
struct nka_admin_cmd *nka_admin_cmd_get(struct nka_assoc *assoc, enum nka_admin_cmd_id id, ktime_t now)
{
	struct nka_admin_cmd *cmd = &assoc->ctrl->admin_cmds[id];

	if (cmd->busy || now < retry_at(cmd))
		return NULL;
	if (cmd->association != assoc->id)
		cmd->starved = 0;
	cmd->id = id;
	cmd->association = assoc->id;
	return cmd;
}

/* For a command without a timeout. One that never comes back keeps its slot and its tag. */
struct nka_admin_cmd *nka_admin_cmd_get_or_spare(struct nka_assoc *assoc, enum nka_admin_cmd_id id, ktime_t now)
{
	return nka_admin_cmd_get(assoc, assoc->ctrl->admin_cmds[id].busy ? id + 1 : id, now);
}

bool nka_admin_cmd_is_spare(const struct nka_admin_cmd *cmd, enum nka_admin_cmd_id of)
{
	return cmd->id != of;
}

/* Returns the command, for the caller to fill in before it unlocks. */
struct nka_admin_request *nka_admin_cmd_queue(struct nka_admin_cmd *cmd, u8 opcode, nka_done_fn *done,
				   ktime_t now)
{
	cmd->command = (struct nka_admin_request) { .sqe.common.opcode = opcode, .done = completed };
	cmd->done = done;
	cmd->since = now;
	cmd->busy = true;
	cmd->queued = true;
	if (current_work() != &ctrl_of(cmd)->work)
		nka_ctrl_kick(ctrl_of(cmd));
	return &cmd->command;
}

ktime_t nka_admin_cmds_run(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now)
{
	ktime_t next = KTIME_MAX;
	int id;

	for (id = 0; id < NKA_CMD_COUNT; id++) {
		struct nka_admin_cmd *cmd = &ctrl->admin_cmds[id];

		if (cmd->queued)
			__set_bit(id, to_submit);
		cmd->queued = false;
		if (retry_at(cmd) > now)
			next = min(next, retry_at(cmd));
	}
	return next;
}

/* The count lasts until a command is back, which may be never, or on a later association. */
bool nka_admin_cmd_starved(const struct nka_assoc *assoc, enum nka_admin_cmd_id id)
{
	const struct nka_admin_cmd *cmd = &assoc->ctrl->admin_cmds[id];

	return cmd->starved == STARVED_TRIES && !cmd->busy && cmd->association == assoc->id;
}

bool nka_admin_cmds_busy(struct nka_ctrl *ctrl)
{
	int id;

	for (id = 0; id < NKA_CMD_COUNT; id++)
		if (ctrl->admin_cmds[id].busy)
			return true;
	return false;
}

void nka_admin_cmd_submit(struct nka_admin_cmd *cmd)
{
	struct nka_admin_request *command = &cmd->command;

	/* Zeroed, so that a short transfer cannot leave anything that looks like an entry. */
	if (command->bytes)
		command->buffer = kzalloc(command->bytes, GFP_NOWAIT | __GFP_NOWARN);
	if (command->bytes && !command->buffer)
		completed(command, NKA_STATUS_NO_MEMORY, 0, false);
	else
		nka_admin_submit(ctrl_of(cmd)->shadow, cmd->association, command);
}
