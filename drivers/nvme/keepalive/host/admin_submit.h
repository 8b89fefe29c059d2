/* SPDX-License-Identifier: GPL-2.0 */
/* The module's own admin commands, and the statuses and flags that it gives to requests. */
#ifndef NKA_HOST_ADMIN_SUBMIT_H
#define NKA_HOST_ADMIN_SUBMIT_H

#include <linux/limits.h>
#include <linux/nvme.h>

struct nka_shadow;
struct request;

/*
 * The statuses of a command that the controller has not answered. All are negative, unlike the
 * controller's own statuses.
 */
#define NKA_STATUS_LOST		(-ECANCELED)	/* sent, and cancelled without an answer */
#define NKA_STATUS_REFUSED	(-ENOTCONN)	/* not sent: the association is ending */
#define NKA_STATUS_NO_MEMORY	(-ENOMEM)	/* not sent: no tag or buffer */

/* Parts of nvme_req()->status: Status Code Type with Status Code, and the Do Not Retry bit */
#define NKA_STATUS_CODE_MASK	0x7ff
#define NKA_STATUS_DO_NOT_RETRY	0x4000

/*
 * The module's own flags in nvme_req()->flags. They take the top three bits, because nvme-core
 * assigns its flags from bit 0 upwards. nvme-core clears the field for each new command.
 */
#define NKA_REQ_HELD	0x80	/* the module is holding this request, in MQ_RQ_IDLE */
#define NKA_REQ_SEEN	0x40	/* the module's own command has passed the completion hook */
#define NKA_REQ_RESENT	0x20	/* this request was held, and has been sent again */

/*
 * NKA_NO_TIMEOUT, as a command's timeout_ms, asks that the command never time out. blk-mq has no
 * such setting, so the request gets a very long rq->timeout instead: NKA_ENDLESS_JIFFIES.
 */
#define NKA_NO_TIMEOUT		U32_MAX
#define NKA_ENDLESS_JIFFIES	INT_MAX

/**
 * struct nka_admin_request - an admin command that the module itself sends
 * @sqe: the submission queue entry
 * @buffer: memory from kmalloc() for the data that the controller returns, or NULL
 * @bytes: the length of @buffer: a power of two and at most one page, or 0
 * @timeout_ms: the request's blk-mq timeout, after which the transport gives the association up.
 *	The value 0 selects the admin queue's default, and NKA_NO_TIMEOUT selects no timeout. While
 *	Fibre Channel is connecting, every command gets the default.
 * @done: called exactly once, in any context. "status" is the controller's status code (0 for
 *	success), or one of the three negative NKA_STATUS_ values. "dw0" is Dword 0 of the
 *	completion. "seen" says whether the command came back through the hook on
 *	nvme_complete_rq().
 */
struct nka_admin_request {
	struct nvme_command sqe;
	void *buffer;
	u32 bytes;
	u32 timeout_ms;
	void (*done)(struct nka_admin_request *command, int status, u32 dw0, bool seen);
};

/**
 * nka_is_path_error() - test for a Path Related Status (Status Code Type 3h)
 * @status: as in nvme_req()->status
 *
 * Context: Any context.
 * Return: true if @status is path related.
 */
static inline bool nka_is_path_error(u16 status)
{
	return (status & 0x700) == 0x300;
}

int nka_admin_init(void);
void nka_admin_exit(void);
void nka_admin_submit(struct nka_shadow *shadow, u32 association,
		      struct nka_admin_request *command);

int nka_request_status(struct request *rq);
bool nka_is_own_request(struct request *rq);
void nka_mark_own_request_seen(struct request *rq);

#endif
