/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_BACKOFF_H
#define NKA_PROTOCOL_BACKOFF_H

#include <linux/ktime.h>

/* Before a question without an answer counts as lost */
#define NKA_ANSWER_TIMEOUT_MS		1000U

/**
 * struct nka_backoff - a question that is repeated until it has a usable answer
 * @due: when to ask again
 * @pause_ms: how long to pause after a failure; 0 until it has been asked
 * @failed: a try has failed
 *
 * All zeroes is the initial state, which is due at once.
 */
struct nka_backoff {
	ktime_t due;
	u32 pause_ms;
	bool failed;
};

void nka_backoff_sent(struct nka_backoff *backoff, ktime_t now);
void nka_backoff_failed(struct nka_backoff *backoff, ktime_t now);
bool nka_backoff_has_failed(const struct nka_backoff *backoff, ktime_t now);

#endif
