// SPDX-License-Identifier: GPL-2.0
/* When to ask a controller again for something that a wait rests on. */
#include <linux/minmax.h>

#include "backoff.h"

#define FIRST_PAUSE_MS		100U
#define LONGEST_PAUSE_MS	30000U

void nka_inquiry_asked(struct nka_inquiry *inquiry, ktime_t now)
{
	inquiry->pause_ms = clamp(2 * inquiry->pause_ms, FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
	inquiry->due = now + ms_to_ktime(max(inquiry->pause_ms, NKA_PATIENCE_MS));
}

void nka_inquiry_failed(struct nka_inquiry *inquiry, ktime_t now)
{
	inquiry->failed = true;
	inquiry->due = now + ms_to_ktime(inquiry->pause_ms);
}

/* Whether a try has failed or is overdue. */
bool nka_inquiry_in_vain(const struct nka_inquiry *inquiry, ktime_t now)
{
	return inquiry->failed || (inquiry->pause_ms && now >= inquiry->due);
}
