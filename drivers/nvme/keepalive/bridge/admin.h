/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_ADMIN_H
#define NKA_BRIDGE_ADMIN_H

#include <linux/limits.h>
#include <linux/nvme.h>

struct nka_link;
struct request;

/* Statuses, besides the controller's own, of a command */
#define NKA_STATUS_LOST		(-ECANCELED)
#define NKA_STATUS_REFUSED	(-ENOTCONN)	/* not sent: the association is going */
#define NKA_STATUS_NO_MEMORY	(-ENOMEM)	/* not sent: no tag or buffer */

#define NKA_STATUS_CODE_MASK	0x7ff
#define NKA_STATUS_DO_NOT_RETRY	0x4000

#define NKA_NO_TIMEOUT		U32_MAX
#define NKA_ENDLESS_TICKS	INT_MAX

/**
 * struct nka_command - an admin command of the driver's
 * @sqe: the command
 * @buffer: from kmalloc(), for the data that it reads; or NULL
 * @bytes: the length of that data, a power of two within one page
 * @timeout_ms: when the transport gives the association up; 0 for its default
 * @done: called once, in any context, with 0, SCT and SC, or an NKA_STATUS_ value;
 *	and with whether it came back through the hook on completions
 */
struct nka_command {
	struct nvme_command sqe;
	void *buffer;
	u32 bytes;
	u32 timeout_ms;
	void (*done)(struct nka_command *command, int status, u32 dw0, bool seen);
};

/* May sleep. It does nothing to an association other than the one named. */
void nka_link_submit(struct nka_link *link, u32 association, struct nka_command *command);

int nka_request_status(struct request *rq);
bool nka_is_own_request(struct request *rq);
void nka_own_request_seen(struct request *rq);

#endif
