/* SPDX-License-Identifier: GPL-2.0 */
/* Helpers that the KUnit suites share. */
#ifndef NKA_KUNIT_COMMON_H
#define NKA_KUNIT_COMMON_H

#include <kunit/test.h>
#include <linux/ktime.h>
#include <linux/prandom.h>

#include "protocol/send_timer.h"

#define MS(n)	((s64)(n) * NSEC_PER_MSEC)
#define NEVER	KTIME_MAX

static inline u32 random_below(struct rnd_state *rng, u32 limit)
{
	return prandom_u32_state(rng) % limit;
}

static inline struct nka_timer_config confirmed_config(u32 katt_ms, bool traffic_based)
{
	return (struct nka_timer_config) { katt_ms, katt_ms, traffic_based };
}

#endif
