// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps track of which association a controller has open. nvme-core reuses one struct nvme_ctrl
 * across reconnects and has no object for an association. So this file gives each association a
 * number, and reports its beginning and its end through nka_ops. shadow->lock is held for both.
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
	 * A reset or a failed connect leaves the admin queue quiesced. A command of the module's
	 * that is waiting in that queue would hold up a delete or an unload. So if the module has
	 * any command outstanding, unquiesce the queue, which makes the transport refuse the
	 * command. The transports' own error recovery unquiesces the queue in the same way.
	 */
	if (shadow->association &&
	    (nka_ops->ended(shadow->owner) || atomic_read(&shadow->nr_identifies)))
		nvme_unquiesce_admin_queue(shadow->ctrl);
	WRITE_ONCE(shadow->association, 0);
	shadow->sockets = NULL;
}

/*
 * Adds the sockets of the queues that are connected now: the admin queue, and for an adopted
 * association the I/O queues too. For a new association, wrap_nvmf_connect_io_queue() adds each I/O
 * queue later.
 */
static int add_connected_sockets(struct nka_shadow *shadow, struct nka_sockets *sockets,
				 bool adopted)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	unsigned int qid;
	int err;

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
	/* If the controller has no I/O tag set yet, any that appears later is a fresh one. */
	shadow->io_tags_usable |= !shadow->ctrl->tagset;
	err = open_association_locked(shadow, false);
	mutex_unlock(&shadow->lock);
	return err;
}

/*
 * Reports that the association is live; does nothing unless the controller is in NVME_CTRL_LIVE. If
 * the module has not seen the association's Connect, it first opens (adopts) the association. May
 * sleep.
 *
 * The queues cannot be freed while their sockets are collected. A teardown first cancels requests,
 * and the wrappers in teardown.c make that wait for shadow->lock.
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
