/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_ADMIN_SUBMIT_H
#define NKA_HOST_ADMIN_SUBMIT_H

#include <linux/limits.h>
#include <linux/nvme.h>

struct nka_shadow;
struct request;

/* Statuses, besides the controller's own, of a command */
#define NKA_STATUS_LOST		(-ECANCELED)
#define NKA_STATUS_REFUSED	(-ENOTCONN)	/* not sent: the association is going */
#define NKA_STATUS_NO_MEMORY	(-ENOMEM)	/* not sent: no tag or buffer */

#define NKA_STATUS_CODE_MASK	0x7ff
#define NKA_STATUS_DO_NOT_RETRY	0x4000

/* The top of nvme_req()->flags, which nvme-core fills from below and clears for each request */
#define NKA_REQ_HELD	0x80	/* idle, and the module's */
#define NKA_REQ_SEEN	0x40	/* a command of the module's has passed the completion hook */
#define NKA_REQ_RESENT	0x20	/* was held, and is in flight again */

#define NKA_NO_TIMEOUT		U32_MAX
#define NKA_ENDLESS_JIFFIES	INT_MAX

/**
 * struct nka_admin_request - an admin command of the driver's
 * @sqe: the command
 * @buffer: from kmalloc(), for the data that it reads; or NULL
 * @bytes: the length of that data, a power of two within one page
 * @timeout_ms: when the transport gives the association up; 0 for its default
 * @done: called once, in any context, with 0, SCT and SC, or an NKA_STATUS_ value;
 *	and with whether it came back through the hook on completions
 */
struct nka_admin_request {
	struct nvme_command sqe;
	void *buffer;
	u32 bytes;
	u32 timeout_ms;
	void (*done)(struct nka_admin_request *command, int status, u32 dw0, bool seen);
};

/* Status Code Type 3h */
static inline bool nka_is_path_error(u16 status)
{
	return (status & 0x700) == 0x300;
}

/* May sleep. Submitting does nothing to an association other than the one named. */
int nka_admin_init(void);
void nka_admin_exit(void);
void nka_admin_submit(struct nka_shadow *shadow, u32 association, struct nka_admin_request *command);

int nka_request_status(struct request *rq);
bool nka_is_own_request(struct request *rq);
void nka_own_request_seen(struct request *rq);

#endif
