// SPDX-License-Identifier: GPL-2.0
/*
 * Bounds the retries of a write that takes every association down with it.
 *
 * nvme-core counts them in the request, and a bio has no room for a count. So
 * a retry is known by when its request was allocated. Only the data that has
 * been lost most often is followed, and without I/O statistics a request has
 * no such time. Either way a write gets more tries than on stock, never fewer.
 */
#include "layout.h"
#include "link.h"
#include "rounds.h"

static DEFINE_SPINLOCK(rounds_lock);
static unsigned int limit;

/* May sleep. */
void nka_rounds_read_limit(void)
{
	WRITE_ONCE(limit, nka_core_max_retries());
}

/* How often the data in @rq has been retried. */
unsigned int nka_rounds_of(struct nka_link *link, struct request *rq)
{
	const struct nka_rounds *rounds = &link->rounds;
	unsigned int count = 0;
	unsigned long flags;

	spin_lock_irqsave(&rounds_lock, flags);
	if (rq->start_time_ns >= rounds->from_ns && rq->start_time_ns <= rounds->until_ns)
		count = rounds->count;
	spin_unlock_irqrestore(&rounds_lock, flags);
	return count;
}

/* By nvme-core's max_retries, as it was when last read. */
bool nka_rounds_allow(unsigned int retry)
{
	return retry <= READ_ONCE(limit);
}

/* @ctrl may be gone. */
void nka_rounds_note(const struct nvme_ctrl *ctrl, unsigned int count, u64 from_ns, u64 until_ns)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (!link)
		return;
	spin_lock_irq(&rounds_lock);
	link->rounds.count = count;
	link->rounds.from_ns = from_ns;
	link->rounds.until_ns = until_ns;
	spin_unlock_irq(&rounds_lock);
	nka_link_put(link);
}
