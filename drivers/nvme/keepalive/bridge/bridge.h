/* SPDX-License-Identifier: GPL-2.0 */
/* All that the driver sees of nvme-core and of the differences between kernels. */
#ifndef NKA_BRIDGE_BRIDGE_H
#define NKA_BRIDGE_BRIDGE_H

#include <linux/device.h>
#include <linux/hrtimer.h>
#include <linux/nvme.h>

#include "protocol/retry.h"

struct nka_link;
struct request;

enum nka_loss {
	NKA_LOSS_NONE,
	NKA_LOSS_TRANSPORT,
	NKA_LOSS_IO_TIMEOUT,
	NKA_LOSS_RESET,
	NKA_LOSS_DELETE,
	NKA_LOSS_KEEPALIVE,
	NKA_LOSS_REPORTED,	/* by another controller's log */
};

/* Requests whose completion is being withheld. The driver supplies the locking. */
struct nka_held {
	struct list_head requests;
	unsigned int count;
};

/**
 * struct nka_bridge_ops - what happens to a fabrics controller
 * @attach: it exists. Returns the owner that the other callbacks get, or an ERR_PTR.
 * @drain: it is going, or the module is. Returns once nothing is held or in flight.
 * @detach: the last callback
 * @opened: an association begins with a Connect, or is @adopted already running
 * @live: nvme-core has finished setting the association up
 * @ended: the association's connections are closed. Returns whether any struct
 *	nka_command is still outstanding.
 * @await_release: returns once no ended association holds a request
 * @enabled: CSTS.RDY has been read as 1
 * @disabled: the controller has accepted a reset or shutdown
 * @stopped: and has confirmed it
 * @kato_set: Set Features for the timeout succeeded, or got no answer
 * @lost: a command that must wait got no answer. Returns whether it is now held.
 * @answered: the answer to a held command has come after all
 *
 * Those down to @await_release may sleep. The others run in any context.
 */
struct nka_bridge_ops {
	void *(*attach)(struct nka_link *link, struct device *dev);
	void (*drain)(void *owner);
	void (*detach)(void *owner);
	int (*opened)(void *owner, u32 association, u32 kato_ms, bool adopted);
	void (*live)(void *owner);
	bool (*ended)(void *owner);
	void (*await_release)(void *owner);
	void (*enabled)(void *owner);
	void (*disabled)(void *owner);
	void (*stopped)(void *owner);
	void (*kato_set)(void *owner, u32 kato_ms, bool answered);
	bool (*lost)(void *owner, struct request *rq, enum nka_retry_class class);
	void (*answered)(void *owner, struct request *rq);
};

/* Statuses, besides the controller's own, of a struct nka_command */
#define NKA_STATUS_LOST		(-ECANCELED)
#define NKA_STATUS_REFUSED	(-ENOTCONN)	/* not sent: the association is going */
#define NKA_STATUS_NO_MEMORY	(-ENOMEM)	/* not sent: no tag or buffer */

#define NKA_NO_TIMEOUT		U32_MAX

/**
 * struct nka_command - an admin command of the driver's
 * @sqe: the command
 * @buffer: for the data that it reads, or NULL
 * @bytes: the length of that data
 * @timeout_ms: when the transport gives the association up; 0 for its default
 * @done: called once, in any context, with 0, SCT and SC, or an NKA_STATUS_ value
 */
struct nka_command {
	struct nvme_command sqe;
	void *buffer;
	u32 bytes;
	u32 timeout_ms;
	void (*done)(struct nka_command *command, int status, u32 dw0);
};

/* Equal for the controllers that one host has in one subsystem. */
struct nka_family {
	const void *subsystem;
	const void *host;
};

int nka_bridge_init(const struct nka_bridge_ops *ops);
void nka_bridge_exit(void);
void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *));

/* These may sleep. They do nothing to an association other than the one named. */
void nka_link_submit(struct nka_link *link, u32 association, struct nka_command *command);
bool nka_link_sever(struct nka_link *link, u32 association, bool force);

/* The rest run in any context, one call at a time for a link. */
enum nka_loss nka_link_loss(struct nka_link *link);
struct nka_family nka_link_family(struct nka_link *link);
bool nka_link_can_time_out(struct nka_link *link);
u16 nka_link_cntlid(struct nka_link *link);
bool nka_link_tbkas(struct nka_link *link);

void nka_link_take_over(struct nka_link *link);
void nka_link_hand_back(struct nka_link *link);
u32 nka_core_kato_ms(u32 kato_ms);
void nka_link_store_kato(struct nka_link *link, u32 kato_ms);

void nka_link_open_window(struct nka_link *link, ktime_t now);
bool nka_link_saw_traffic(struct nka_link *link);
ktime_t nka_link_last_heard(struct nka_link *link);
ktime_t nka_link_last_command(struct nka_link *link);
ktime_t nka_link_last_restart(struct nka_link *link);

void nka_held_add(struct nka_held *held, struct request *rq, enum nka_retry_class class);
void nka_held_remove(struct nka_held *held, struct request *rq);
void nka_held_take(struct nka_held *held, struct list_head *batch);
void nka_held_release(struct list_head *batch);

#endif
