// SPDX-License-Identifier: GPL-2.0
/* Numbers a controller's associations, and reports each one's beginning and end. */
#include <linux/jhash.h>

#include "association.h"
#include "host/ctrl_info.h"
#include "host/shadow.h"
#include "host/sockets.h"

static atomic_t last_association;

static void end(struct nka_shadow *shadow)
{
	lockdep_assert_held(&shadow->lock);
	/*
	 * A reset or a failed connect leaves the admin queue quiesced, and a command
	 * of ours in it would hold up a delete or an unload. Error recovery does the same.
	 */
	if (shadow->association &&
	    (nka_ops->ended(shadow->owner) || atomic_read(&shadow->nr_identifies)))
		nvme_unquiesce_admin_queue(shadow->ctrl);
	WRITE_ONCE(shadow->association, 0);
	shadow->sockets = NULL;
}

/* Those that are connected now. ctrl_state.c adds the I/O queues that follow. */
static int add_sockets(struct nka_shadow *shadow, struct nka_sockets *sockets, bool adopted)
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

static u32 digest(const char *text)
{
	return text ? jhash(text, strlen(text), 0) : 0;
}

static struct nka_route route_of(struct nvme_ctrl *ctrl, struct nka_sockets *sockets)
{
	return (struct nka_route) {
		.host_port = nka_sockets_local_addr_hash(sockets) ?: digest(ctrl->opts->host_traddr),
		.address = digest(ctrl->opts->traddr),
		.service = digest(ctrl->opts->trsvcid),
	};
}

static int open(struct nka_shadow *shadow, bool adopted)
{
	struct nka_new_assoc opening = {
		.id = atomic_inc_return(&last_association),
		.kato_ms = nka_shadow_kato_ms(shadow),
		.adopted = adopted,
		.sockets = nka_sockets_alloc(),
	};
	int err;

	end(shadow);
	WRITE_ONCE(shadow->live_seen, adopted);
	if (!opening.sockets)
		return -ENOMEM;
	err = add_sockets(shadow, opening.sockets, adopted);
	if (!err) {
		opening.route = route_of(shadow->ctrl, opening.sockets);
		err = nka_ops->opened(shadow->owner, &opening);
	}
	if (err) {
		nka_sockets_free(opening.sockets);
		return err;
	}

	if (!adopted)
		nka_shadow_namespaces_may_change(shadow);
	nka_disconnect_reset(shadow);
	nka_aer_reset(shadow, adopted);
	nka_traffic_stamp_all(shadow);
	shadow->sockets = opening.sockets;
	WRITE_ONCE(shadow->association, opening.id);
	return 0;
}

/* Just before the admin queue's Connect. */
int nka_association_open(struct nka_shadow *shadow)
{
	int err;

	mutex_lock(&shadow->lock);
	shadow->io_tags_usable |= !shadow->ctrl->tagset;
	err = open(shadow, false);
	mutex_unlock(&shadow->lock);
	return err;
}

/*
 * Catches up with a live controller, also one whose Connect came before the module.
 * A teardown waits for the mutex before it cancels, so the queues stay meanwhile.
 */
void nka_association_adopt(struct nka_shadow *shadow)
{
	mutex_lock(&shadow->lock);
	if (READ_ONCE(shadow->ctrl->state) != NVME_CTRL_LIVE)
		goto unlock;

	shadow->io_tags_usable = true;
	if (!shadow->association && open(shadow, true)) {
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

/* Once the transport has torn it down. Does nothing if none is open. */
void nka_association_end(struct nka_shadow *shadow)
{
	nka_await_aborts(shadow);
	mutex_lock(&shadow->lock);
	end(shadow);
	mutex_unlock(&shadow->lock);
}
