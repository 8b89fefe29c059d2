// SPDX-License-Identifier: GPL-2.0
/*
 * Exponential backoff for a command that is repeated until it gives a usable result, such as the
 * Get Features that reads KATT. The caller sends the command whenever backoff->due has passed,
 * and zeroes the structure to start afresh.
 */
#include <linux/minmax.h>

#include "backoff.h"

#define FIRST_PAUSE_MS		100U
#define LONGEST_PAUSE_MS	30000U

/**
 * nka_backoff_sent() - record that the command has been sent, and double the pause
 * @backoff: the command's backoff state
 * @now: the current time
 *
 * If no completion arrives, the command is due again after backoff->pause_ms or
 * NKA_ANSWER_TIMEOUT_MS, whichever is longer.
 *
 * Context: Any context. The caller serializes access to @backoff.
 */
void nka_backoff_sent(struct nka_backoff *backoff, ktime_t now)
{
	backoff->pause_ms = clamp(2 * backoff->pause_ms, FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
	backoff->due = now + ms_to_ktime(max(backoff->pause_ms, NKA_ANSWER_TIMEOUT_MS));
}

/**
 * nka_backoff_failed() - record that the command has failed, and make it due after the pause
 * @backoff: the command's backoff state
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @backoff.
 */
void nka_backoff_failed(struct nka_backoff *backoff, ktime_t now)
{
	backoff->failed = true;
	backoff->due = now + ms_to_ktime(backoff->pause_ms);
}

/**
 * nka_backoff_has_failed() - check whether the command has ever failed, or is overdue
 * @backoff: the command's backoff state
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @backoff.
 * Return: true if the command has failed at least once, or if its completion is overdue.
 */
bool nka_backoff_has_failed(const struct nka_backoff *backoff, ktime_t now)
{
	return backoff->failed || (backoff->pause_ms && now >= backoff->due);
}
