/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The callbacks through which the hooks report what happens to a fabrics controller. callbacks.c
 * implements them.
 *
 * In the other direction, the code in ctrl/, timer/, recovery/, query/ and the top folder acts on a
 * controller through hooks/aer.h, hold/hold.h and these headers in host/: admin_submit.h,
 * ctrl_info.h, disconnect.h, query_socket.h, sockets.h, takeover.h and traffic.h. None of those
 * headers exposes nvme-core's private structures.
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
 * @kato_ms: nvme-core's Keep Alive Timeout (KATO), which a new association's Connect asks for
 * @adopted: the association was already live when the module found it
 * @route: identifies the association's two ends: the host's port and the subsystem's port
 * @sockets: the association's TCP sockets. If ->opened() succeeds, the callee has to close and free
 *	them.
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
 * @attach: a controller has been found. Returns an ERR_PTR(), or a pointer that every other
 *	callback gets as its "owner" argument.
 * @drain: the controller is about to be detached, because it has been deleted ("removed" is true)
 *	or because the module is unloading. Returns once the owner has no admin command in flight,
 *	and will send no more.
 * @detach: the last callback for this controller. The shadow is freed next, so the owner has to
 *	stop using the shadow before it returns.
 * @opened: an association begins. Returns 0, or a negative errno that refuses the association.
 * @live: the controller has entered NVME_CTRL_LIVE on the open association. This can be reported
 *	more than once, for example after a firmware activation.
 * @core_kato_chosen: nvme_start_ctrl() has run for a controller whose ctrl->kato was 0, and may
 *	have set ctrl->kato to a default
 * @ended: the transport has torn the association down. Returns true if any of the owner's admin
 *	commands (&struct nka_admin_request) is still outstanding.
 * @property: the controller has accepted a write of its CC property, or has answered a read of
 *	CSTS. "event" says what the value means.
 * @io_timed_out: the transport's timeout handler has begun error recovery, because a request has
 *	timed out or the module has aborted one
 * @kato_set: a Set Features for the Keep Alive Timer has succeeded ("answered" is true), or was
 *	sent and got no answer. The module's own commands are reported too.
 * @events_set: nvme-core or user space has successfully sent a Set Features for the Asynchronous
 *	Event Configuration
 * @notice: one of NKA_NOTICES has arrived. Returns true if the module will clear the notice by
 *	reading its log page; otherwise nvme-core gets the event.
 * @lost: a command was sent and got no answer, and is not safe to retry at once. The owner may hold
 *	the command, and returns true if it has done so.
 * @answered: the answer to a held request has arrived after all. The owner ends the hold if it can.
 *	Returns true if the request is no longer held, and may complete.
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
