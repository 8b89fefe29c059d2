// SPDX-License-Identifier: GPL-2.0
/* The top of the driver: takes the lock for what the bridge reports, and passes it down. */
#include <linux/fs.h>
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "callbacks.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "detach.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "recovery/log_entries.h"
#include "removed_ctrl.h"
#include "sysfs.h"
#include "work.h"

static void *nka_ctrl_attach(struct nka_link *link, struct device *dev)
{
	struct nka_ctrl *ctrl = kmem_cache_zalloc(nka_ctrl_cache, GFP_KERNEL);
	int err;

	if (!ctrl)
		return ERR_PTR(-ENOMEM);
	ctrl->link = link;
	ctrl->dev = dev;
	strscpy(ctrl->name, dev_name(dev), sizeof(ctrl->name));
	ctrl->transport = nka_link_transport(link);
	ctrl->instance = MINOR(dev->devt);
	ctrl->last_source = -1;
	INIT_LIST_HEAD(&ctrl->assocs);
	mutex_init(&ctrl->kato_writer);
	ratelimit_default_init(&ctrl->warnings);
	nka_settings_default(ctrl->settings);
	nka_work_init(ctrl);

	ctrl->family_in_connect = nka_family_get(nka_link_connect_nqn(link),
						 nka_link_host_nqn(link));
	err = ctrl->family_in_connect ? nka_sysfs_add(ctrl) : -ENOMEM;
	if (err) {
		nka_reports_flush();
		nka_family_put(ctrl->family_in_connect);
		kmem_cache_free(nka_ctrl_cache, ctrl);
		return ERR_PTR(err);
	}

	guard(nka)();
	nka_ctrl_arrive(ctrl);
	trace_nvme_keepalive_attach(ctrl->instance, 0);
	nka_uevent(ctrl, "NVME_KEEPALIVE=attached");
	nka_ctrl_kick(ctrl);
	return ctrl;
}

static void drain(void *owner, bool removed)
{
	nka_ctrl_leave(owner, removed);
}

static void detach(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	trace_nvme_keepalive_detach(ctrl->instance, 0);
	nka_orphan_or_free(ctrl);
}

static int nka_assoc_opened(void *owner, const struct nka_opening *opening)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc = nka_assoc_alloc(ctrl, opening);

	if (!assoc)
		return -ENOMEM;
	guard(nka)();
	nka_facts_opened(assoc, opening->kato_ms);
	nka_keepalive_opened(assoc, opening->adopted);
	nka_evidence_opened(assoc, opening->adopted);
	nka_setup_opened(assoc, opening->kato_ms);
	nka_assoc_add(assoc);
	if (nka_ctrl_in_charge(ctrl))
		nka_link_take_over(ctrl->link);
	return 0;
}

static void live(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_family *family = ctrl->family ?:
		nka_family_get(nka_link_subsystem_nqn(ctrl->link), nka_link_host_nqn(ctrl->link));

	guard(nka)();
	if (!family)
		nka_warn(ctrl, "out of memory: no fast recovery until the next reconnect");
	ctrl->family = family;
	nka_family_join(ctrl->assoc, family);
	nka_facts_live(ctrl->assoc);
	nka_assoc_step(ctrl->assoc, (struct nka_event) { NKA_EVENT_LIVE });
}

static void core_kato_chosen(void *owner)
{
	guard(nka)();
	nka_ctrl_kick(owner);
}

static bool ended(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc;

	guard(nka)();
	assoc = ctrl->assoc;
	if (nka_ctrl_in_charge(ctrl) && assoc->life.state == NKA_LIFE_LIVE)
		nka_assoc_lose(assoc, nka_link_loss(ctrl->link), false);
	nka_recovery_ended(assoc);
	nka_withhold_ended(ctrl);
	nka_link_store_kato(ctrl->link, ctrl->kato_ms);
	trace_nvme_keepalive_ended(ctrl->instance, assoc->id);
	return nka_slots_busy(ctrl);
}

static void property(void *owner, enum nka_event_type event)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_recovery_note(ctrl->assoc, (struct nka_event) { event }, -1);
}

static void io_timed_out(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (nka_assoc_usable(ctrl->assoc))
		nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, false);
}

static void kato_set(void *owner, u32 kato_ms, bool answered)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_setup_kato_set(ctrl->assoc, kato_ms, answered);
}

static void events_set(void *owner, u32 value)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_listen_events_set(ctrl->assoc, value);
}

static bool notice(void *owner, u32 which)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	return ctrl->assoc && nka_listen_notice(ctrl->assoc, which);
}

static bool lost(void *owner, const struct nka_lost *command)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	return ctrl->assoc && nka_recovery_hold(ctrl->assoc, command);
}

static bool answered(void *owner, struct request *rq)
{
	guard(nka)();
	return nka_recovery_answered(owner, rq);
}

const struct nka_bridge_ops nka_driver_ops = {
	.attach = nka_ctrl_attach,
	.drain = drain,
	.detach = detach,
	.opened = nka_assoc_opened,
	.live = live,
	.core_kato_chosen = core_kato_chosen,
	.ended = ended,
	.property = property,
	.io_timed_out = io_timed_out,
	.kato_set = kato_set,
	.events_set = events_set,
	.notice = notice,
	.lost = lost,
	.answered = answered,
};
