// SPDX-License-Identifier: GPL-2.0
/*
 * Whether an NSID still names the same namespace. nvme-core's scan compares the
 * identifiers, and only then updates the queue, which freeze.c sees. That a scan
 * has run proves nothing: after an error it keeps the namespace, and does not try again.
 */
#include "identity.h"
#include "link.h"

#define RESCAN_TICKS	HZ

static atomic_t progress;
static u64 progress_until_ns = U64_MAX;	/* settling a later doubt is no progress */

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
	if (!is_confirmed(link, ns) &&
	    READ_ONCE(link->identities.doubted_ns) <= READ_ONCE(progress_until_ns))
		atomic_inc(&progress);
	/* The scan may have read the identifiers before this notice. Another will follow. */
	if (!test_bit(NVME_AER_NOTICE_NS_CHANGED, &ns->ctrl->events))
		xa_store(&link->identities.confirmed, ns->head->ns_id - 1, now, GFP_NOIO);
	nka_link_put(link);
}

static void scan_again(struct nka_link *link)
{
	struct nvme_ctrl *ctrl = link->ctrl;

	if (time_before(jiffies, READ_ONCE(link->identities.next_scan)) ||
	    work_busy(&ctrl->scan_work))
		return;
	WRITE_ONCE(link->identities.next_scan, jiffies + RESCAN_TICKS);
	nka_queue_if_live(ctrl, &ctrl->scan_work);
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

/* Changes whenever any namespace that was in doubt is found unchanged. */
unsigned int nka_identities_progress(void)
{
	return atomic_read(&progress);
}

/* A scan that is already due may finish, but endless reconnects must not hold up rmmod. */
void nka_identities_limit_progress(void)
{
	WRITE_ONCE(progress_until_ns, ktime_get_ns());
}
