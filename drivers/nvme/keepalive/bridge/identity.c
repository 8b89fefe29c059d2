// SPDX-License-Identifier: GPL-2.0
/*
 * Whether an NSID still names the same namespace. nvme-core's scan compares the
 * identifiers, and only then updates the queue, which freeze.c sees. That a scan
 * has run proves nothing: after an error it keeps the namespace, and does not try again.
 */
#include <linux/sched/mm.h>
#include <linux/slab.h>

#include "admin.h"
#include "identity.h"
#include "link.h"

#define RESCAN_TICKS	HZ

static atomic_t progress;

/* As the controller goes live, or has given notice of a change. nvme-core scans after both. */
void nka_identities_doubt(struct nka_link *link)
{
	WRITE_ONCE(link->identities.next_scan, jiffies + RESCAN_TICKS);
	WRITE_ONCE(link->identities.doubted_ns, ktime_get_ns());
}

static bool is_confirmed(struct nka_link *link, struct nvme_ns *ns)
{
	return xa_to_value(xa_load(&link->identities.confirmed, ns->head->ns_id - 1)) >=
	       READ_ONCE(link->identities.doubted_ns);
}

/* Without memory the namespace stays in doubt, and is scanned again. */
void nka_identity_confirm(struct nvme_ns *ns)
{
	struct nka_link *link = nka_link_get(ns->ctrl);
	void *now = xa_mk_value(ktime_get_ns());

	if (!link)
		return;
	if (!is_confirmed(link, ns))
		atomic_inc(&progress);
	/* The scan may have read the identifiers before this notice. Another will follow. */
	if (!test_bit(NVME_AER_NOTICE_NS_CHANGED, &ns->ctrl->events))
		xa_store(&link->identities.confirmed, ns->head->ns_id - 1, now, GFP_NOIO);
	nka_link_put(link);
}

static void scan_again(struct nka_link *link)
{
	struct nvme_ctrl *ctrl = link->ctrl;
	unsigned long flags;

	if (time_before(jiffies, READ_ONCE(link->identities.next_scan)) ||
	    work_busy(&ctrl->scan_work))
		return;
	WRITE_ONCE(link->identities.next_scan, jiffies + RESCAN_TICKS);
	/* Holding the state, so that a delete's flush comes afterwards. */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_LIVE)
		queue_work(nvme_wq, &ctrl->scan_work);
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/* If not, sees to it that a scan will tell. */
bool nka_identity_is_confirmed(struct nvme_ns *ns)
{
	struct nka_link *link = nka_link_get(ns->ctrl);
	bool confirmed;

	/* The module is being unloaded. */
	if (!link)
		return !work_busy(&ns->ctrl->scan_work);
	confirmed = is_confirmed(link, ns);
	if (!confirmed)
		scan_again(link);
	nka_link_put(link);
	return confirmed;
}

/* With a Namespace Identification Descriptor list. An identifier never seen is no evidence. */
static enum nka_sameness compare(const struct nvme_ns_ids *ids, const u8 *list)
{
	const struct {
		const void *value;
		u8 bytes;
	} known[] = {
		[NVME_NIDT_EUI64] = { ids->eui64, sizeof(ids->eui64) },
		[NVME_NIDT_NGUID] = { ids->nguid, sizeof(ids->nguid) },
		[NVME_NIDT_UUID] = { &ids->uuid, sizeof(ids->uuid) },
	};
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;
	const struct nvme_ns_id_desc *each;
	size_t at;

	for (at = 0; at + sizeof(*each) + U8_MAX <= NVME_IDENTIFY_DATA_SIZE;
	     at += sizeof(*each) + each->nidl) {
		each = (const void *)list + at;
		if (!each->nidl)
			break;
		if (each->nidt >= ARRAY_SIZE(known) || each->nidl != known[each->nidt].bytes ||
		    !memchr_inv(known[each->nidt].value, 0, each->nidl))
			continue;
		if (memcmp(known[each->nidt].value, each + 1, each->nidl))
			return NKA_DIFFERENT;
		sameness = NKA_SAME;
	}
	return sameness;
}

static enum nka_sameness identify(struct nvme_ns *ns)
{
	struct nvme_command sqe = {
		.identify.opcode = nvme_admin_identify,
		.identify.nsid = cpu_to_le32(ns->head->ns_id),
		.identify.cns = NVME_ID_CNS_NS_DESC_LIST,
	};
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;
	unsigned int flags = memalloc_noio_save();
	u8 *list = kzalloc(NVME_IDENTIFY_DATA_SIZE, GFP_KERNEL);
	int status = -ENOMEM;

	if (list)
		status = nvme_submit_sync_cmd(ns->ctrl->admin_q, &sqe, list,
					      NVME_IDENTIFY_DATA_SIZE);
	if (!status)
		sameness = compare(&ns->head->ids, list);
	else if (status == (NVME_SC_INVALID_NS | NKA_STATUS_DO_NOT_RETRY))
		sameness = NKA_DIFFERENT;
	kfree(list);
	memalloc_noio_restore(flags);
	return sameness;
}

/*
 * For a held request that keeps any scan from running, and so also keeps the admin
 * queue in being. The answer is not stored: until a scan runs, notices are masked.
 */
enum nka_sameness nka_identity_ask(struct nvme_ns *ns)
{
	struct nka_link *link = nka_link_get(ns->ctrl);
	unsigned long index = ns->head->ns_id - 1;
	void *failed = link ? xa_load(&link->identities.ask_failed, index) : NULL;
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;

	if (!failed || ktime_get_ns() - xa_to_value(failed) > jiffies_to_nsecs(RESCAN_TICKS)) {
		sameness = identify(ns);
		if (link && sameness == NKA_SAMENESS_UNKNOWN)
			xa_store(&link->identities.ask_failed, index, xa_mk_value(ktime_get_ns()),
				 GFP_NOIO);
	}
	nka_link_put(link);
	return sameness;
}

/* Changes whenever any namespace that was in doubt is found unchanged. */
unsigned int nka_identities_progress(void)
{
	return atomic_read(&progress);
}
