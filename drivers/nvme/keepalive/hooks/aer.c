// SPDX-License-Identifier: GPL-2.0
/*
 * Shares nvme-core's Asynchronous Event Request (AER) with the module. Fast recovery needs two
 * notices that nvme-core does not know (NKA_NOTICES). This file takes those out of the AER
 * completions, and has nvme-core send an AER if it would not have sent one by itself.
 *
 * nvme-core's AER has no struct request and uses a fixed command ID, so two must never be
 * outstanding at once.
 */
#include "aer.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/*
 * If the controller supports any of these notices (the OAES field of Identify Controller), then
 * nvme-core sends an AER by itself, in every kernel version.
 */
#define CORE_NOTICES	(NVME_AEN_CFG_NS_ATTR | NVME_AEN_CFG_FW_ACT | NVME_AEN_CFG_ANA_CHANGE)

/* The event type and information in Dword 0 of a notice that namespaces have changed */
#define EVENT_NAMESPACES_CHANGED	(NVME_AER_NOTICE_NS_CHANGED << 8 | NVME_AER_NOTICE)

/* Sets shadow->aer for a new association. @adopted: it was live before the module found it. */
void nka_aer_init(struct nka_shadow *shadow, bool adopted)
{
	WRITE_ONCE(shadow->aer, adopted ? NKA_AER_INHERITED : NKA_AER_UNTOUCHED);
}

/**
 * nka_aer_request() - make sure that an Asynchronous Event Request is outstanding
 * @shadow: a controller whose association is live
 *
 * A request is sent only if it is certain that there is none. That is not certain if an earlier
 * load of the module may have sent one, or if the controller supports further notices, for which
 * this kernel's nvme-core may have sent one.
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if a request is outstanding or about to be sent. False if that is uncertain, or if a
 *	request has failed on this association.
 */
bool nka_aer_request(struct nka_shadow *shadow)
{
	enum nka_aer aer = READ_ONCE(shadow->aer);
	u32 oaes = READ_ONCE(shadow->ctrl->oaes);

	if (aer == NKA_AER_FAILED)
		return false;
	if (aer == NKA_AER_REQUESTED || oaes & CORE_NOTICES)
		return true;
	if (aer == NKA_AER_INHERITED || oaes & ~NKA_NOTICES)
		return false;
	WRITE_ONCE(shadow->aer, NKA_AER_REQUESTED);
	nka_traffic_note_aer(shadow);
	nka_queue_if_live(shadow->ctrl, &shadow->ctrl->async_event_work);
	return true;
}

/**
 * nka_aer_check_for_changes() - act as if the controller had sent nvme-core's notices
 * @shadow: a controller whose association is live
 *
 * Rescans the namespaces and reads the ANA log page again. Call this when the notices of such
 * changes may have been masked or turned off for a while, so that nvme-core may have missed one.
 *
 * Context: Any context. Takes ctrl->lock.
 */
void nka_aer_check_for_changes(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;

	nka_queue_if_live(ctrl, &ctrl->scan_work);
	nka_shadow_namespaces_may_change(shadow);
#ifdef CONFIG_NVME_MULTIPATH
	if (ctrl->ana_log_buf)
		nka_queue_if_live(ctrl, &ctrl->ana_work);
#endif
}

/*
 * Returns true if the event is a notice that the module handles, which nvme-core must then not see.
 * Whoever handles the event, a new AER follows, so its submission is recorded here.
 */
static bool claim_event(struct nka_shadow *shadow, u32 dw0)
{
	u32 notice = nka_decode_notice(dw0);

	nka_traffic_note_aer(shadow);
	return notice && nka_ops->notice(shadow->owner, notice);
}

static void wrap_nvme_complete_async_event(struct nvme_ctrl *ctrl, __le16 status,
					   union nvme_result *result)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool failed = le16_to_cpu(status) >> 1;
	u32 dw0 = le32_to_cpu(result->u32);

	if (shadow && failed)
		WRITE_ONCE(shadow->aer, NKA_AER_FAILED);
	/*
	 * hold/ns_verify.c distrusts a namespace while NVME_AER_NOTICE_NS_CHANGED is set in
	 * ctrl->events, but the scan that nvme-core is about to start clears that bit. So record
	 * the change in the shadow first.
	 */
	if (shadow && !failed && (dw0 & NKA_EVENT_KIND_MASK) == EVENT_NAMESPACES_CHANGED)
		nka_shadow_namespaces_may_change(shadow);
	/*
	 * Keep the module's notices from nvme-core, which would warn that it does not know them.
	 * Queue the next AER here, as nvme_complete_async_event() would have done.
	 */
	if (shadow && !failed && claim_event(shadow, dw0))
		queue_work(nvme_wq, &ctrl->async_event_work);
	else
		nvme_complete_async_event(ctrl, status, result);
	nka_shadow_put(shadow);
	nka_hook_leave();
}

int nka_hook_aer(void)
{
	return nka_hooks_add(&(struct nka_hook)NKA_WRAP(nvme_complete_async_event), 1);
}
