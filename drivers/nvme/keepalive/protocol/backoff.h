/* SPDX-License-Identifier: GPL-2.0 */
/* Exponential backoff for commands that are repeated until they give a usable result. */
#ifndef NKA_PROTOCOL_BACKOFF_H
#define NKA_PROTOCOL_BACKOFF_H

#include <linux/ktime.h>

/* The answer to a command or to a target query is overdue after this time. */
#define NKA_ANSWER_TIMEOUT_MS		1000U

/**
 * struct nka_backoff - when to repeat a command that has not yet given a usable result
 * @due: when to send the command again
 * @pause_ms: how long to pause after a failure; 0 until the command has first been sent
 * @failed: the command has failed at least once
 *
 * All zeroes is the initial state, in which the command is due at once.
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
