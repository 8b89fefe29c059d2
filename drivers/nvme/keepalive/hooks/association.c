// SPDX-License-Identifier: GPL-2.0
/* Numbers a controller's associations, and reports each one's beginning and end. */
#include <linux/jhash.h>

#include "association.h"
#include "host/ctrl_info.h"
#include "host/shadow.h"
#include "host/sockets.h"

static atomic_t last_association;

static void end(struct nka_link *link)
{
	lockdep_assert_held(&link->lock);
	/*
	 * A reset or a failed connect leaves the admin queue quiesced, and a command
	 * of ours in it would hold up a delete or an unload. Error recovery does the same.
	 */
	if (link->association &&
	    (nka_ops->ended(link->owner) || atomic_read(&link->nr_identifies)))
		nvme_unquiesce_admin_queue(link->ctrl);
	WRITE_ONCE(link->association, 0);
	link->sockets = NULL;
}

/* Those that are connected now. ctrl_state.c adds the I/O queues that follow. */
static int add_sockets(struct nka_link *link, struct nka_sockets *sockets, bool adopted)
{
	struct nvme_ctrl *ctrl = link->ctrl;
	unsigned int qid;
	int err;

	if (!link->transport->retransmits)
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
		.host_port = nka_sockets_source(sockets) ?: digest(ctrl->opts->host_traddr),
		.address = digest(ctrl->opts->traddr),
		.service = digest(ctrl->opts->trsvcid),
	};
}

static int open(struct nka_link *link, bool adopted)
{
	struct nka_opening opening = {
		.id = atomic_inc_return(&last_association),
		.kato_ms = nka_link_kato_ms(link),
		.adopted = adopted,
		.sockets = nka_sockets_alloc(),
	};
	int err;

	end(link);
	WRITE_ONCE(link->live_seen, adopted);
	if (!opening.sockets)
		return -ENOMEM;
	err = add_sockets(link, opening.sockets, adopted);
	if (!err) {
		opening.route = route_of(link->ctrl, opening.sockets);
		err = nka_ops->opened(link->owner, &opening);
	}
	if (err) {
		nka_sockets_free(opening.sockets);
		return err;
	}

	if (!adopted)
		nka_link_namespaces_may_change(link);
	nka_sever_reset(link);
	nka_aer_reset(link, adopted);
	nka_traffic_stamp_all(link);
	link->sockets = opening.sockets;
	WRITE_ONCE(link->association, opening.id);
	return 0;
}

/* Just before the admin queue's Connect. */
int nka_association_open(struct nka_link *link)
{
	int err;

	mutex_lock(&link->lock);
	link->io_tags_usable |= !link->ctrl->tagset;
	err = open(link, false);
	mutex_unlock(&link->lock);
	return err;
}

/*
 * Catches up with a live controller, also one whose Connect came before the module.
 * A teardown waits for the mutex before it cancels, so the queues stay meanwhile.
 */
void nka_association_adopt(struct nka_link *link)
{
	mutex_lock(&link->lock);
	if (READ_ONCE(link->ctrl->state) != NVME_CTRL_LIVE)
		goto unlock;

	link->io_tags_usable = true;
	if (!link->association && open(link, true)) {
		dev_err(link->ctrl->device,
			"keepalive: out of memory: NOT protected until the next reset\n");
		goto unlock;
	}
	if (link->transport->retransmits)
		nka_sockets_expect(link->sockets, link->ctrl->queue_count);
	nka_ops->live(link->owner);
unlock:
	mutex_unlock(&link->lock);
}

/* Once the transport has torn it down. Does nothing if none is open. */
void nka_association_end(struct nka_link *link)
{
	nka_await_stragglers(link);
	mutex_lock(&link->lock);
	end(link);
	mutex_unlock(&link->lock);
}
