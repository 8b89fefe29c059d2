/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_BACKOFF_H
#define NKA_PROTOCOL_BACKOFF_H

#include <linux/ktime.h>

/* Before a question without an answer counts as lost */
#define NKA_PATIENCE_MS		1000U

/**
 * struct nka_inquiry - a question that is repeated until it has a usable answer
 * @due: when to ask again
 * @pause_ms: how long to pause after a failure; 0 until it has been asked
 * @failed: a try has failed
 *
 * All zeroes is the initial state, which is due at once.
 */
struct nka_inquiry {
	ktime_t due;
	u32 pause_ms;
	bool failed;
};

void nka_inquiry_asked(struct nka_inquiry *inquiry, ktime_t now);
void nka_inquiry_failed(struct nka_inquiry *inquiry, ktime_t now);
bool nka_inquiry_in_vain(const struct nka_inquiry *inquiry, ktime_t now);

#endif
