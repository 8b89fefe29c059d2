/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The admin commands that the module sends to a controller. admin_cmd.c explains their life
 * cycle.
 */
#ifndef NKA_CTRL_ADMIN_CMD_H
#define NKA_CTRL_ADMIN_CMD_H

#include <linux/ktime.h>

#include "host/admin_submit.h"

struct nka_assoc;
struct nka_ctrl;

/*
 * The indexes of nka_ctrl.admin_cmds. Each purpose has its own entry, so a command that hangs
 * does not block commands for other purposes. A _SPARE entry must directly follow its main
 * entry, because nka_admin_cmd_get_or_spare() finds it at id + 1.
 */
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

/*
 * The completion callback of an admin command, called with nka_lock held. @status is 0, the
 * controller's error status (positive), or a negative NKA_STATUS_* value if no answer came. @dw0 is
 * dword 0 of the completion. Data that the command has read is in @cmd->command.buffer. That buffer
 * is freed after the call. To keep the buffer, the callback sets @cmd->command.buffer to NULL.
 */
typedef void nka_done_fn(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0);

/**
 * struct nka_admin_cmd - a reusable entry that carries one admin command at a time
 * @command: the request that is passed to nka_admin_submit()
 * @done: the completion callback. It is not called if the controller has opened a newer association
 *	since the command was queued.
 * @association: the nka_assoc.id of the association that the command is meant for
 * @id: the index of this entry in nka_ctrl.admin_cmds
 * @busy: true from nka_admin_cmd_queue() until just before @done is called
 * @queued: the command is waiting for the controller's work item to submit it
 * @alloc_failures: how many tries in a row have found no free request or no memory. The count
 *	stops at ALLOC_FAILURE_LIMIT.
 * @since: when nka_admin_cmd_queue() was last called for this entry
 */
struct nka_admin_cmd {
	struct nka_admin_request command;
	nka_done_fn *done;
	u32 association;
	u8 id;
	bool busy;
	bool queued;
	u8 alloc_failures;
	ktime_t since;
};

struct nka_admin_cmd *nka_admin_cmd_get(struct nka_assoc *assoc, enum nka_admin_cmd_id id,
					ktime_t now);
struct nka_admin_cmd *nka_admin_cmd_get_or_spare(struct nka_assoc *assoc, enum nka_admin_cmd_id id,
						 ktime_t now);
bool nka_admin_cmd_is_spare(const struct nka_admin_cmd *cmd, enum nka_admin_cmd_id of);
struct nka_admin_request *nka_admin_cmd_queue(struct nka_admin_cmd *cmd, u8 opcode,
					      nka_done_fn *done, ktime_t now);
ktime_t nka_admin_cmds_run(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now);
bool nka_admin_cmd_cannot_allocate(const struct nka_assoc *assoc, enum nka_admin_cmd_id id);
bool nka_admin_cmds_busy(struct nka_ctrl *ctrl);
void nka_admin_cmd_submit(struct nka_admin_cmd *cmd);

#endif
