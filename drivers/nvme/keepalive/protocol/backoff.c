// SPDX-License-Identifier: GPL-2.0
/* When to ask a controller again for something that a wait rests on. */
#include <linux/minmax.h>

#include "backoff.h"

#define FIRST_PAUSE_MS		100U
#define LONGEST_PAUSE_MS	30000U

void nka_backoff_sent(struct nka_backoff *backoff, ktime_t now)
{
	backoff->pause_ms = clamp(2 * backoff->pause_ms, FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
	backoff->due = now + ms_to_ktime(max(backoff->pause_ms, NKA_ANSWER_TIMEOUT_MS));
}

void nka_backoff_failed(struct nka_backoff *backoff, ktime_t now)
{
	backoff->failed = true;
	backoff->due = now + ms_to_ktime(backoff->pause_ms);
}

/* Whether a try has failed or is overdue. */
bool nka_backoff_has_failed(const struct nka_backoff *backoff, ktime_t now)
{
	return backoff->failed || (backoff->pause_ms && now >= backoff->due);
}
