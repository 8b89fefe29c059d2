// SPDX-License-Identifier: GPL-2.0
/*
 * Whether an NSID still names the same namespace. nvme-core's scan compares the
 * identifiers, and only then updates the queue, which freeze.c sees. That a scan
 * has run proves nothing: after an error it keeps the namespace, and does not try again.
 */
#include "identity.h"
#include "link.h"

#define RESCAN_TICKS	HZ

/*
 * Marks a confirmation by a scan that a newer notice has overtaken. It counts only for
 * what was already waiting, or notices about other namespaces could keep that for ever.
 */
#define OVERTAKEN	1UL
#define OVERTAKEN_NS	(50 * NSEC_PER_MSEC)

static atomic_t progress;

/* As the controller goes live, or has given notice of a change. nvme-core scans after both. */
void nka_identities_doubt(struct nka_link *link)
{
	WRITE_ONCE(link->identities.next_scan, jiffies + RESCAN_TICKS);
	WRITE_ONCE(link->identities.doubted_ns, ktime_get_ns());
}

static bool still_holds(struct nka_link *link, void *entry)
{
	u64 confirmed_ns = xa_to_value(entry) & ~OVERTAKEN;

	if (xa_to_value(entry) & OVERTAKEN)
		return ktime_get_ns() < confirmed_ns + OVERTAKEN_NS;
	return confirmed_ns >= READ_ONCE(link->identities.doubted_ns);
}

/* Without memory the namespace stays in doubt, and is scanned again. */
void nka_identity_confirm(struct nvme_ns *ns)
{
	struct nka_link *link = nka_link_get(ns->ctrl);
	unsigned long value = ktime_get_ns() & ~OVERTAKEN;
	void *before;

	if (!link)
		return;
	if (test_bit(NVME_AER_NOTICE_NS_CHANGED, &ns->ctrl->events))
		value |= OVERTAKEN;
	before = xa_store(&link->identities.confirmed, ns->head->ns_id - 1, xa_mk_value(value),
			  GFP_NOIO);
	if (!xa_is_err(before) && !still_holds(link, before))
		atomic_inc(&progress);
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
	confirmed = still_holds(link, xa_load(&link->identities.confirmed, ns->head->ns_id - 1));
	if (!confirmed)
		scan_again(link);
	nka_link_put(link);
	return confirmed;
}

/* Changes whenever any namespace that was in doubt is confirmed. */
unsigned int nka_identities_progress(void)
{
	return atomic_read(&progress);
}
