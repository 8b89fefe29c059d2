/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The callbacks through which the hooks report what happens to a fabrics controller. callbacks.c
 * implements them.
 *
 * The folders above hooks/ act on a controller through hooks/aer.h, hold/hold.h and these headers
 * in host/: admin_submit.h, ctrl_info.h, disconnect.h, sockets.h, takeover.h and traffic.h. None of
 * those headers exposes nvme-core's private structures.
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
 * struct nka_new_assoc - describes a new association to the ->opened() callback
 * @id: the association's number, never 0
 * @kato_ms: the Keep Alive Timeout (KATO) in its Connect command
 * @adopted: the association was already live when the module found it
 * @route: identifies the host's port and the subsystem's port that it connects
 * @sockets: its TCP sockets. If ->opened() succeeds, the callee has to close and free them.
 */
struct nka_new_assoc {
	u32 id;
	u32 kato_ms;
	bool adopted;
	struct nka_route route;
	struct nka_sockets *sockets;
};

/**
 * struct nka_callbacks - the events of a fabrics controller, as the hooks report them
 * @attach: a controller has been found. Returns the owner, a pointer that every other callback gets
 *	as its first argument, or an ERR_PTR().
 * @drain: the controller is about to be detached, because it has been deleted ("removed" is true)
 *	or because the module is unloading. Returns once the owner no longer needs the shadow.
 * @detach: the last callback for this controller; the shadow is freed next
 * @opened: an association begins. Returns 0, or a negative errno that refuses the association.
 * @live: the controller has entered NVME_CTRL_LIVE on the open association
 * @core_kato_chosen: nvme_start_ctrl() has run for a controller whose ctrl->kato was 0, and may
 *	have set ctrl->kato to a default
 * @ended: the transport has torn the association down. Returns whether any &struct
 *	nka_admin_request of the owner's is still outstanding.
 * @property: the controller has accepted a write of its CC property, or has answered a read of
 *	CSTS. "event" says what the value means.
 * @io_timed_out: a blk-mq timeout has made the transport begin its error recovery
 * @kato_set: a Set Features for the Keep Alive Timer has succeeded ("answered" is true), or was
 *	sent and got no answer. The command can be anybody's, including the module's.
 * @events_set: a Set Features for the Asynchronous Event Configuration, which the module did not
 *	send, has succeeded
 * @notice: one of NKA_NOTICES has arrived. Returns true if the module will clear the notice by
 *	reading its log page; otherwise nvme-core gets the event.
 * @lost: a command that may not be retried at once was sent and got no answer. Returns whether the
 *	command is now held.
 * @answered: the answer to a held request has arrived after all. Returns whether the request is no
 *	longer held, and may complete.
 *
 * The callbacks from @attach to @ended may sleep. The others can be called in any context. @opened,
 * @live and @ended are called with shadow->lock held.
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
