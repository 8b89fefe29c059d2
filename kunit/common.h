/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_KUNIT_COMMON_H
#define NKA_KUNIT_COMMON_H

#include <kunit/test.h>
#include <linux/ktime.h>
#include <linux/prandom.h>

#define MS(n)	((s64)(n) * NSEC_PER_MSEC)
#define NEVER	KTIME_MAX

static inline u32 random_below(struct rnd_state *rng, u32 limit)
{
	return prandom_u32_state(rng) % limit;
}

#endif
