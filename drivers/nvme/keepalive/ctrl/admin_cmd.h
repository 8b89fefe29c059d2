/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CTRL_ADMIN_CMD_H
#define NKA_CTRL_ADMIN_CMD_H

#include <linux/ktime.h>

#include "host/admin_submit.h"

struct nka_assoc;
struct nka_ctrl;

/* A command that hangs keeps only its own slot busy. A spare follows its slot. */
enum nka_admin_cmd_id {
	NKA_CMD_KEEPALIVE,
	NKA_CMD_SET_KATO,
	NKA_CMD_EVENTS,
	NKA_CMD_KATT,
	NKA_CMD_KATT_SPARE,
	NKA_CMD_IDENTIFY,
	NKA_CMD_IDENTIFY_SPARE,
	NKA_CMD_CCR,
	NKA_CMD_CCR_SPARE,
	NKA_CMD_CCR_LOG,
	NKA_CMD_CCR_LOG_SPARE,
	NKA_CMD_LHC_LOG,
	NKA_CMD_LHC_LOG_SPARE,
	NKA_CMD_COUNT
};

struct nka_admin_cmd;
typedef void nka_done_fn(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0);

/**
 * struct nka_admin_cmd - room for one admin command at a time
 * @command: what the bridge submits
 * @done: called under the lock, unless a newer association has opened
 * @association: the one that the command is for
 * @id: its place in its controller
 * @busy: from nka_admin_cmd_queue() until just before @done
 * @queued: the work item has yet to submit it
 * @starved: how many tries in a row have found no memory
 * @since: when it was queued
 */
struct nka_admin_cmd {
	struct nka_admin_request command;
	nka_done_fn *done;
	u32 association;
	u8 id;
	bool busy;
	bool queued;
	u8 starved;
	ktime_t since;
};

struct nka_admin_cmd *nka_admin_cmd_get(struct nka_assoc *assoc, enum nka_admin_cmd_id id, ktime_t now);
struct nka_admin_cmd *nka_admin_cmd_get_or_spare(struct nka_assoc *assoc, enum nka_admin_cmd_id id, ktime_t now);
bool nka_admin_cmd_is_spare(const struct nka_admin_cmd *cmd, enum nka_admin_cmd_id of);
struct nka_admin_request *nka_admin_cmd_queue(struct nka_admin_cmd *cmd, u8 opcode, nka_done_fn *done,
				   ktime_t now);
ktime_t nka_admin_cmds_run(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now);
bool nka_admin_cmd_starved(const struct nka_assoc *assoc, enum nka_admin_cmd_id id);
bool nka_admin_cmds_busy(struct nka_ctrl *ctrl);
void nka_admin_cmd_submit(struct nka_admin_cmd *cmd);	/* without the lock */

#endif
