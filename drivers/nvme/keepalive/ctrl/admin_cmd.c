// SPDX-License-Identifier: GPL-2.0
/* Admin commands: queued under the lock, submitted by the work item, never waited for. */
#include <linux/slab.h>

#include "admin_cmd.h"
#include "assoc.h"
#include "host/ctrl_info.h"
#include "messages.h"

#define STARVED_TRIES	5

static struct nka_ctrl *ctrl_of(struct nka_slot *slot)
{
	return container_of(slot - slot->id, struct nka_ctrl, slots[0]);
}

static ktime_t retry_at(const struct nka_slot *slot)
{
	return slot->starved && !slot->busy ? slot->since + ms_to_ktime(NKA_SEND_RETRY_MS) : 0;
}

static void note_starvation(struct nka_slot *slot)
{
	u8 opcode = slot->command.sqe.common.opcode;

	if (slot->starved < STARVED_TRIES && ++slot->starved == STARVED_TRIES)
		nka_warn(ctrl_of(slot), "still no memory or no free request for admin command 0x%02x; retrying",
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
		nka_assoc_lose(assoc, nka_link_loss(ctrl->link), false);
	} else if (status == NVME_SC_KA_TIMEOUT_EXPIRED) {
		ctrl->stats[NKA_STAT_TIMEOUTS]++;
		nka_log(ctrl, KERN_ERR, "the controller answers with %s; disconnecting",
			nka_status_words(status));
		nka_assoc_lose(assoc, NKA_LOSS_KEEPALIVE, true);
	}
}

static void completed(struct nka_command *command, int status, u32 dw0, bool seen)
{
	struct nka_slot *slot = container_of(command, struct nka_slot, command);
	struct nka_ctrl *ctrl = ctrl_of(slot);

	guard(nka)();
	slot->busy = false;
	if (status == NKA_STATUS_NO_MEMORY)
		note_starvation(slot);
	else
		slot->starved = 0;

	/* One that was held up on its way can be refused, or answered, on a later association. */
	if (slot->association == ctrl->assoc->id) {
		note_return(ctrl->assoc, status, seen);
		if (nka_assoc_usable(ctrl->assoc))
			lose_if_over(ctrl->assoc, status);
		slot->done(ctrl->assoc, slot, status, dw0);
	}
	kfree(command->buffer);
	nka_ctrl_kick(ctrl);
}

/* The slot if it can take a command for this usable association, or NULL. */
struct nka_slot *nka_slot_get(struct nka_assoc *assoc, enum nka_slot_id id, ktime_t now)
{
	struct nka_slot *slot = &assoc->ctrl->slots[id];

	if (slot->busy || now < retry_at(slot))
		return NULL;
	if (slot->association != assoc->id)
		slot->starved = 0;
	slot->id = id;
	slot->association = assoc->id;
	return slot;
}

/* For a command without a timeout. One that never comes back keeps its slot and its tag. */
struct nka_slot *nka_slot_get_or_spare(struct nka_assoc *assoc, enum nka_slot_id id, ktime_t now)
{
	return nka_slot_get(assoc, assoc->ctrl->slots[id].busy ? id + 1 : id, now);
}

bool nka_slot_is_spare(const struct nka_slot *slot, enum nka_slot_id of)
{
	return slot->id != of;
}

/* Returns the command, for the caller to fill in before it unlocks. */
struct nka_command *nka_slot_queue(struct nka_slot *slot, u8 opcode, nka_done_fn *done,
				   ktime_t now)
{
	slot->command = (struct nka_command) { .sqe.common.opcode = opcode, .done = completed };
	slot->done = done;
	slot->since = now;
	slot->busy = true;
	slot->queued = true;
	if (current_work() != &ctrl_of(slot)->work)
		nka_ctrl_kick(ctrl_of(slot));
	return &slot->command;
}

ktime_t nka_slots_poll(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now)
{
	ktime_t next = KTIME_MAX;
	int id;

	for (id = 0; id < NKA_SLOT_COUNT; id++) {
		struct nka_slot *slot = &ctrl->slots[id];

		if (slot->queued)
			__set_bit(id, to_submit);
		slot->queued = false;
		if (retry_at(slot) > now)
			next = min(next, retry_at(slot));
	}
	return next;
}

/* The count lasts until a command is back, which may be never, or on a later association. */
bool nka_slot_starved(const struct nka_assoc *assoc, enum nka_slot_id id)
{
	const struct nka_slot *slot = &assoc->ctrl->slots[id];

	return slot->starved == STARVED_TRIES && !slot->busy && slot->association == assoc->id;
}

bool nka_slots_busy(struct nka_ctrl *ctrl)
{
	int id;

	for (id = 0; id < NKA_SLOT_COUNT; id++)
		if (ctrl->slots[id].busy)
			return true;
	return false;
}

void nka_slot_submit(struct nka_slot *slot)
{
	struct nka_command *command = &slot->command;

	/* Zeroed, so that a short transfer cannot leave anything that looks like an entry. */
	if (command->bytes)
		command->buffer = kzalloc(command->bytes, GFP_NOWAIT | __GFP_NOWARN);
	if (command->bytes && !command->buffer)
		completed(command, NKA_STATUS_NO_MEMORY, 0, false);
	else
		nka_link_submit(ctrl_of(slot)->link, slot->association, command);
}
