// SPDX-License-Identifier: GPL-2.0
/*
 * Shares nvme-core's Asynchronous Event Request (AER) with the module. Fast recovery needs two
 * notices that nvme-core does not know (NKA_NOTICES). When an AER completes with one of these
 * notices, this file passes the notice to the module instead of nvme-core. The file can also make
 * nvme-core send an AER to a controller that would otherwise get none.
 *
 * Two AERs must never be outstanding at once, because nvme-core sends every AER with the same fixed
 * command ID and without a struct request.
 */
#include "aer.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "lock.h"

/*
 * If the controller supports any of these notices (the OAES field of Identify Controller), then
 * nvme-core sends an AER by itself, in every kernel version.
 */
#define CORE_NOTICES	(NVME_AEN_CFG_NS_ATTR | NVME_AEN_CFG_FW_ACT | NVME_AEN_CFG_ANA_CHANGE)

/* The event type and information in Dword 0 of a notice that namespaces have changed */
#define EVENT_NAMESPACES_CHANGED	(NVME_AER_NOTICE_NS_CHANGED << 8 | NVME_AER_NOTICE)

/*
 * Sets shadow->aer for a new association. @adopted is true if the association was already live when
 * the module found it.
 */
void nka_aer_init(struct nka_shadow *shadow, bool adopted)
{
	WRITE_ONCE(shadow->aer, adopted ? NKA_AER_INHERITED : NKA_AER_UNTOUCHED);
}

/**
 * nka_aer_request() - have an Asynchronous Event Request (AER) sent, if none is outstanding
 * @shadow: a controller whose association is live
 *
 * Two AERs must never be outstanding, so nothing is sent unless it is certain that there is no AER
 * yet. That is uncertain in two cases:
 *
 * - The association is older than this load of the module, and an earlier load may have had an AER
 *   sent.
 * - The controller supports a notice that is in neither CORE_NOTICES nor NKA_NOTICES. Whether
 *   nvme-core sends an AER for such a notice depends on the kernel version.
 *
 * Context: Any context. The caller holds nka_lock. Takes ctrl->lock.
 * Return: true if an AER is outstanding or about to be sent. False if that is uncertain, or if an
 *	AER has failed on this association.
 */
bool nka_aer_request(struct nka_shadow *shadow)
{
	enum nka_aer aer = READ_ONCE(shadow->aer);
	u32 oaes = READ_ONCE(shadow->ctrl->oaes);

	lockdep_assert_held(&nka_lock);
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
 * nka_aer_check_for_changes() - make nvme-core look for namespace and ANA changes
 * @shadow: a controller whose association is live
 *
 * Queues a rescan of the namespaces and a read of the ANA log page. nvme-core normally does these
 * things when the controller sends a notice of a change. Call this if those notices may have been
 * masked or turned off for a while, because nvme-core may then have missed a change.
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
 * Offers the event in @dw0 to the ->notice() callback, if the event is one of NKA_NOTICES. Returns
 * true if the module has taken the event, which nvme-core must then not see.
 *
 * Nearly every event is followed at once by a new AER, whether the module or nvme-core handles the
 * event. So this also records the submission time of that new AER.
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
	 * Record a change of namespaces in the shadow before nvme-core sees the event.
	 * hold/ns_verify.c also tests nvme-core's own record, NVME_AER_NOTICE_NS_CHANGED in
	 * ctrl->events. But that bit is not enough, because nvme-core's rescan soon clears it.
	 */
	if (shadow && !failed && (dw0 & NKA_EVENT_KIND_MASK) == EVENT_NAMESPACES_CHANGED)
		nka_shadow_namespaces_may_change(shadow);
	/*
	 * If the module takes the event, skip nvme_complete_async_event(), which would warn of an
	 * unknown notice. That function would also have queued the next AER, so do that here.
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
