// SPDX-License-Identifier: GPL-2.0
/*
 * Implements struct nka_callbacks, through which hooks/ reports what happens to a fabrics
 * controller; hooks/init.h says when each callback is called. Most callbacks just take nka_lock
 * and pass the event on to ctrl/, timer/ or recovery/. The @owner argument of a callback is the
 * struct nka_ctrl that nka_ctrl_attach() returned.
 */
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

static void *nka_ctrl_attach(struct nka_shadow *shadow, struct device *dev)
{
	struct nka_ctrl *ctrl = kmem_cache_zalloc(nka_ctrl_cache, GFP_KERNEL);
	int err;

	if (!ctrl)
		return ERR_PTR(-ENOMEM);
	ctrl->shadow = shadow;
	ctrl->dev = dev;
	strscpy(ctrl->name, dev_name(dev), sizeof(ctrl->name));
	ctrl->transport = nka_shadow_transport(shadow);
	ctrl->instance = MINOR(dev->devt);
	ctrl->last_source = -1;
	INIT_LIST_HEAD(&ctrl->assocs);
	mutex_init(&ctrl->kato_writer);
	ratelimit_default_init(&ctrl->warnings);
	nka_settings_default(ctrl->settings);
	nka_work_init(ctrl);

	ctrl->subsys_in_connect = nka_subsys_get(nka_shadow_connect_nqn(shadow),
						 nka_shadow_host_nqn(shadow));
	err = ctrl->subsys_in_connect ? nka_sysfs_add(ctrl) : -ENOMEM;
	if (err) {
		nka_messages_flush();
		nka_subsys_put(ctrl->subsys_in_connect);
		kmem_cache_free(nka_ctrl_cache, ctrl);
		return ERR_PTR(err);
	}

	guard(nka)();
	nka_ctrl_mark_attached(ctrl);
	trace_nvme_keepalive_attach(ctrl->instance, 0);
	nka_uevent(ctrl, "NVME_KEEPALIVE=attached");
	nka_ctrl_kick(ctrl);
	return ctrl;
}

static void nka_ctrl_drain(void *owner, bool removed)
{
	nka_ctrl_detach_sync(owner, removed);
}

static void nka_ctrl_detach(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	trace_nvme_keepalive_detach(ctrl->instance, 0);
	nka_ctrl_keep_or_free(ctrl);
}

static int nka_assoc_opened(void *owner, const struct nka_new_assoc *opening)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc = nka_assoc_alloc(ctrl, opening);

	if (!assoc)
		return -ENOMEM;
	guard(nka)();
	nka_params_opened(assoc, opening->kato_ms);
	nka_keepalive_opened(assoc, opening->adopted);
	nka_log_entries_opened(assoc, opening->adopted);
	nka_kato_opened(assoc, opening->kato_ms);
	nka_assoc_add(assoc);
	if (nka_ctrl_in_charge(ctrl))
		nka_take_over(ctrl->shadow);
	return 0;
}

static void nka_assoc_went_live(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_subsys *subsys = ctrl->subsys ?:
		nka_subsys_get(nka_shadow_subsystem_nqn(ctrl->shadow),
			       nka_shadow_host_nqn(ctrl->shadow));

	guard(nka)();
	if (!subsys)
		nka_warn(ctrl, "out of memory: no fast recovery until the next reconnect");
	ctrl->subsys = subsys;
	nka_subsys_join(ctrl->assoc, subsys);
	nka_params_live(ctrl->assoc);
	nka_assoc_step(ctrl->assoc, (struct nka_event) { NKA_EVENT_LIVE });
}

static void nka_on_core_kato_chosen(void *owner)
{
	guard(nka)();
	nka_ctrl_kick(owner);
}

static bool nka_assoc_ended(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc;

	guard(nka)();
	assoc = ctrl->assoc;
	if (nka_ctrl_in_charge(ctrl) && assoc->fsm.state == NKA_ASSOC_LIVE)
		nka_assoc_lose(assoc, nka_shadow_loss(ctrl->shadow), false);
	nka_recovery_ended(assoc);
	nka_withhold_ended(ctrl);
	nka_core_store_kato(ctrl->shadow, ctrl->kato_ms);
	trace_nvme_keepalive_ended(ctrl->instance, assoc->id);
	return nka_admin_cmds_busy(ctrl);
}

static void nka_on_property_completed(void *owner, enum nka_event_type event)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_recovery_event(ctrl->assoc, (struct nka_event) { event }, -1);
}

static void nka_on_io_timeout(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (nka_assoc_usable(ctrl->assoc))
		nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, false);
}

static void nka_on_kato_set(void *owner, u32 kato_ms, bool answered)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_kato_note_set_features(ctrl->assoc, kato_ms, answered);
}

static void nka_on_aen_config_set(void *owner, u32 value)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_aen_set_by_another(ctrl->assoc, value);
}

static bool nka_on_notice(void *owner, u32 which)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	return ctrl->assoc && nka_aen_notice(ctrl->assoc, which);
}

static bool nka_on_command_lost(void *owner, const struct nka_lost_cmd *command)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	return ctrl->assoc && nka_recovery_hold(ctrl->assoc, command);
}

static bool nka_on_held_request_answered(void *owner, struct request *rq)
{
	guard(nka)();
	return nka_recovery_answered(owner, rq);
}

const struct nka_callbacks nka_ctrl_callbacks = {
	.attach = nka_ctrl_attach,
	.drain = nka_ctrl_drain,
	.detach = nka_ctrl_detach,
	.opened = nka_assoc_opened,
	.live = nka_assoc_went_live,
	.core_kato_chosen = nka_on_core_kato_chosen,
	.ended = nka_assoc_ended,
	.property = nka_on_property_completed,
	.io_timed_out = nka_on_io_timeout,
	.kato_set = nka_on_kato_set,
	.events_set = nka_on_aen_config_set,
	.notice = nka_on_notice,
	.lost = nka_on_command_lost,
	.answered = nka_on_held_request_answered,
};
