// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps track of which association a controller has open. nvme-core reuses one struct nvme_ctrl
 * across reconnects and has no object for an association. So this file gives each association a
 * number, and reports its beginning and its end through the callbacks in nka_ops. An association
 * begins and ends under shadow->lock.
 */
#include <linux/jhash.h>

#include "hooks.h"
#include "host/ctrl_info.h"
#include "host/shadow.h"
#include "host/sockets.h"

static atomic_t last_association;

static void end_association_locked(struct nka_shadow *shadow)
{
	lockdep_assert_held(&shadow->lock);
	/*
	 * Report the end. If any admin command of the module's is still outstanding, also unquiesce
	 * the admin queue, as the transports' own error recovery does. A reset or a failed connect
	 * leaves that queue quiesced, and a command that is stuck there would hold up a delete or
	 * an unload. Once the queue runs, the transport fails the command.
	 */
	if (shadow->association &&
	    (nka_ops->ended(shadow->owner) || atomic_read(&shadow->nr_identifies)))
		nvme_unquiesce_admin_queue(shadow->ctrl);
	WRITE_ONCE(shadow->association, 0);
	shadow->sockets = NULL;
}

/*
 * Adds the socket of each queue that is connected now to @sockets. For a new association that is
 * only the admin queue; wrap_nvmf_connect_io_queue() adds the I/O queues later. If @adopted is set,
 * the association was already live when the module found it, so the I/O queues are added here too.
 */
static int add_connected_sockets(struct nka_shadow *shadow, struct nka_sockets *sockets,
				 bool adopted)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	unsigned int qid;
	int err;

	lockdep_assert_held(&shadow->lock);
	if (!shadow->transport->retransmits)
		return 0;
	err = nka_sockets_add(sockets, ctrl->admin_q, 0);
	for (qid = 1; adopted && !err && qid < ctrl->queue_count; qid++)
		err = nka_sockets_add(sockets, ctrl->connect_q, qid - 1);
	return err;
}

static u32 hash_string(const char *text)
{
	return text ? jhash(text, strlen(text), 0) : 0;
}

static struct nka_route route_of_ctrl(struct nvme_ctrl *ctrl, struct nka_sockets *sockets)
{
	return (struct nka_route) {
		.host_port = nka_sockets_local_addr_hash(sockets) ?:
			     hash_string(ctrl->opts->host_traddr),
		.address = hash_string(ctrl->opts->traddr),
		.service = hash_string(ctrl->opts->trsvcid),
	};
}

/*
 * Ends any association that is still open, and opens the next. @adopted means that the association
 * was already live when the module found it, so the module has not seen its Connect.
 */
static int open_association_locked(struct nka_shadow *shadow, bool adopted)
{
	struct nka_new_assoc opening = {
		.id = atomic_inc_return(&last_association),
		.kato_ms = nka_shadow_kato_ms(shadow),
		.adopted = adopted,
		.sockets = nka_sockets_alloc(),
	};
	int err;

	end_association_locked(shadow);
	WRITE_ONCE(shadow->live_seen, adopted);
	if (!opening.sockets)
		return -ENOMEM;
	err = add_connected_sockets(shadow, opening.sockets, adopted);
	if (!err) {
		opening.route = route_of_ctrl(shadow->ctrl, opening.sockets);
		err = nka_ops->opened(shadow->owner, &opening);
	}
	if (err) {
		nka_sockets_free(opening.sockets);
		return err;
	}

	if (!adopted)
		nka_shadow_namespaces_may_change(shadow);
	nka_disconnect_init(shadow);
	nka_aer_init(shadow, adopted);
	nka_traffic_stamp_all(shadow);
	shadow->sockets = opening.sockets;
	WRITE_ONCE(shadow->association, opening.id);
	return 0;
}

/*
 * Opens a new association, just before the admin queue's Connect is sent. Returns 0 or -ENOMEM. May
 * sleep.
 */
int nka_association_open(struct nka_shadow *shadow)
{
	int err;

	mutex_lock(&shadow->lock);
	/*
	 * If the controller has no I/O tag set yet, any tag set that appears later is newly
	 * allocated, and so is safe for host/disconnect.c to walk.
	 */
	shadow->io_tags_usable |= !shadow->ctrl->tagset;
	err = open_association_locked(shadow, false);
	mutex_unlock(&shadow->lock);
	return err;
}

/*
 * Reports through the ->live() callback that the association is live. If no association is open,
 * the module has missed the Connect, so this function first opens ("adopts") the association. Does
 * nothing unless the controller is in NVME_CTRL_LIVE. May sleep.
 *
 * Adopting reads each queue's socket, and a concurrent teardown cannot free the queues meanwhile. A
 * teardown cancels requests before it frees a queue, and the wrappers in teardown.c make that
 * cancel wait for shadow->lock.
 */
void nka_association_adopt(struct nka_shadow *shadow)
{
	mutex_lock(&shadow->lock);
	if (READ_ONCE(shadow->ctrl->state) != NVME_CTRL_LIVE)
		goto unlock;

	shadow->io_tags_usable = true;
	if (!shadow->association && open_association_locked(shadow, true)) {
		dev_err(shadow->ctrl->device,
			"keepalive: out of memory: NOT protected until the next reset\n");
		goto unlock;
	}
	if (shadow->transport->retransmits)
		nka_sockets_expect(shadow->sockets, shadow->ctrl->queue_count);
	nka_ops->live(shadow->owner);
unlock:
	mutex_unlock(&shadow->lock);
}

/*
 * Ends the open association, if there is one. Call this once the transport has torn the association
 * down. May sleep.
 */
void nka_association_end(struct nka_shadow *shadow)
{
	nka_await_aborts(shadow);
	mutex_lock(&shadow->lock);
	end_association_locked(shadow);
	mutex_unlock(&shadow->lock);
}
