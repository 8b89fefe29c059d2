/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CTRL_ADMIN_CMD_H
#define NKA_CTRL_ADMIN_CMD_H

#include <linux/ktime.h>

#include "host/admin_submit.h"

struct nka_assoc;
struct nka_ctrl;

/* A command that hangs keeps only its own slot busy. A spare follows its slot. */
enum nka_slot_id {
	NKA_SLOT_KEEPALIVE,
	NKA_SLOT_SET_KATO,
	NKA_SLOT_EVENTS,
	NKA_SLOT_KATT,
	NKA_SLOT_KATT_SPARE,
	NKA_SLOT_IDENTIFY,
	NKA_SLOT_IDENTIFY_SPARE,
	NKA_SLOT_CCR,
	NKA_SLOT_CCR_SPARE,
	NKA_SLOT_CCR_LOG,
	NKA_SLOT_CCR_LOG_SPARE,
	NKA_SLOT_LHC_LOG,
	NKA_SLOT_LHC_LOG_SPARE,
	NKA_SLOT_COUNT
};

struct nka_slot;
typedef void nka_done_fn(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0);

/**
 * struct nka_slot - room for one admin command at a time
 * @command: what the bridge submits
 * @done: called under the lock, unless a newer association has opened
 * @association: the one that the command is for
 * @id: its place in its controller
 * @busy: from nka_slot_queue() until just before @done
 * @queued: the work item has yet to submit it
 * @starved: how many tries in a row have found no memory
 * @since: when it was queued
 */
struct nka_slot {
	struct nka_command command;
	nka_done_fn *done;
	u32 association;
	u8 id;
	bool busy;
	bool queued;
	u8 starved;
	ktime_t since;
};

struct nka_slot *nka_slot_get(struct nka_assoc *assoc, enum nka_slot_id id, ktime_t now);
struct nka_slot *nka_slot_get_or_spare(struct nka_assoc *assoc, enum nka_slot_id id, ktime_t now);
bool nka_slot_is_spare(const struct nka_slot *slot, enum nka_slot_id of);
struct nka_command *nka_slot_queue(struct nka_slot *slot, u8 opcode, nka_done_fn *done,
				   ktime_t now);
ktime_t nka_slots_poll(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now);
bool nka_slot_starved(const struct nka_assoc *assoc, enum nka_slot_id id);
bool nka_slots_busy(struct nka_ctrl *ctrl);
void nka_slot_submit(struct nka_slot *slot);	/* without the lock */

#endif
