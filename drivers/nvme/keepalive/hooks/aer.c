// SPDX-License-Identifier: GPL-2.0
/*
 * Shares nvme-core's one Asynchronous Event Request. It has no struct request and a
 * fixed command ID, so there must never be two.
 */
#include "aer.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/* If OAES has one of these, every kernel sends the request. */
#define CORE_NOTICES	(NVME_AEN_CFG_NS_ATTR | NVME_AEN_CFG_FW_ACT | NVME_AEN_CFG_ANA_CHANGE)

#define EVENT_NAMESPACES_CHANGED	(NVME_AER_NOTICE_NS_CHANGED << 8 | NVME_AER_NOTICE)

void nka_aer_reset(struct nka_shadow *shadow, bool adopted)
{
	WRITE_ONCE(shadow->aer, adopted ? NKA_AER_INHERITED : NKA_AER_UNTOUCHED);
}

/* Returns whether a request is outstanding, or about to be. Sends one if it is sure of none. */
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
	nka_traffic_event_request(shadow);
	nka_queue_if_live(shadow->ctrl, &shadow->ctrl->async_event_work);
	return true;
}

/* Does what nvme-core would do on its own notices, for when they may not have come. */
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

/* Returns whether the event is the driver's. Either way, a new request follows it. */
static bool take_event(struct nka_shadow *shadow, u32 dw0)
{
	u32 notice = nka_decode_notice(dw0);

	nka_traffic_event_request(shadow);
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
	/* Before nvme-core's scan can clear NVME_AER_NOTICE_NS_CHANGED again */
	if (shadow && !failed && (dw0 & NKA_EVENT_KIND_MASK) == EVENT_NAMESPACES_CHANGED)
		nka_shadow_namespaces_may_change(shadow);
	/* nvme-core would warn of a notice that it does not know. */
	if (shadow && !failed && take_event(shadow, dw0))
		queue_work(nvme_wq, &ctrl->async_event_work);
	else
		nvme_complete_async_event(ctrl, status, result);
	nka_shadow_put(shadow);
	nka_hook_leave();
}

int nka_hook_events(void)
{
	return nka_hooks_add(&(struct nka_hook)NKA_WRAP(nvme_complete_async_event), 1);
}
