/* SPDX-License-Identifier: GPL-2.0 */
/*
 * How the bridge reports to the driver. What the driver may ask in return is
 * in host/admin_submit.h, aer.h, host/ctrl_info.h, host/disconnect.h, host/sockets.h, host/takeover.h, host/traffic.h and hold/hold.h,
 * none of which shows anything of nvme-core.
 */
#ifndef NKA_HOOKS_INIT_H
#define NKA_HOOKS_INIT_H

#include <linux/device.h>

#include "protocol/assoc_state.h"
#include "protocol/ccr.h"

struct nka_shadow;
struct nka_lost_cmd;
struct nka_sockets;
struct request;

/**
 * struct nka_new_assoc - a new association
 * @id: its number, never 0
 * @kato_ms: the timeout in its Connect
 * @adopted: it was running before the module came
 * @route: the ports at its two ends
 * @sockets: for the driver to close and free, if it accepts the association
 */
struct nka_new_assoc {
	u32 id;
	u32 kato_ms;
	bool adopted;
	struct nka_route route;
	struct nka_sockets *sockets;
};

/**
 * struct nka_callbacks - what happens to a fabrics controller
 * @attach: it exists. Returns the owner that the other callbacks get, or an ERR_PTR.
 * @drain: it has been @removed, or else the module is going. Returns once the
 *	shadow is no longer needed.
 * @detach: the last callback
 * @opened: an association begins
 * @live: nvme-core has finished setting the association up
 * @core_kato_chosen: nvme-core may have given a controller without KATO a KATO of its own
 * @ended: the transport has torn the association down. Returns whether any
 *	struct nka_admin_request is still outstanding.
 * @property: the controller's answer about CC or CSTS
 * @io_timed_out: the block layer's timeout has begun a teardown
 * @kato_set: Set Features for the timeout succeeded, or got no answer
 * @events_set: somebody else's Set Features for the asynchronous events succeeded
 * @notice: one of NKA_NOTICES has come. Returns whether the driver will clear it.
 * @lost: a command that must wait got no answer. Returns whether it is now held.
 * @answered: the answer to a held request has come after all. Returns whether the request
 *	is no longer held, and may complete.
 *
 * Those down to @ended may sleep. The others run in any context.
 */
struct nka_callbacks {
	void *(*attach)(struct nka_shadow *shadow, struct device *dev);
	void (*drain)(void *owner, bool removed);
	void (*detach)(void *owner);
	int (*opened)(void *owner, const struct nka_new_assoc *opening);
	void (*live)(void *owner);
	void (*core_kato_chosen)(void *owner);
	bool (*ended)(void *owner);
	void (*property)(void *owner, enum nka_event_type event);
	void (*io_timed_out)(void *owner);
	void (*kato_set)(void *owner, u32 kato_ms, bool answered);
	void (*events_set)(void *owner, u32 value);
	bool (*notice)(void *owner, u32 notice);
	bool (*lost)(void *owner, const struct nka_lost_cmd *lost);
	bool (*answered)(void *owner, struct request *rq);
};

int nka_host_attach(const struct nka_callbacks *ops);
bool nka_any_io(bool (*matches)(struct request *rq));
void nka_host_detach(void);

#endif
