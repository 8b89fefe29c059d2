// SPDX-License-Identifier: GPL-2.0
/* The timeout in force: sections 3.9.1 and 5.2.26.1.8. */
#include <linux/limits.h>
#include <linux/math64.h>
#include <linux/minmax.h>

#include "katt.h"

/* Connect or Set Features succeeded. */
void nka_katt_accepted(struct nka_katt *katt, u32 kato_ms)
{
	*katt = (struct nka_katt) {
		.asked_ms = kato_ms,
		.earlier_ms = nka_katt_longest_ms(katt),
		.kas = katt->kas,
	};
}

/* Set Features was lost, and may have taken effect. */
void nka_katt_unanswered(struct nka_katt *katt, u32 kato_ms)
{
	katt->unanswered_ms = max(katt->unanswered_ms, kato_ms);
	if (!kato_ms)
		katt->may_be_off = true;
}

/**
 * nka_katt_reported() - Get Features answered
 * @katt: the timeout
 * @value_ms: the answer
 *
 * Less than the finest granularity would flood the controller, and all ones
 * would end keep-alive in all but name. Neither is believed unless asked for.
 *
 * Return: whether the answer is believed.
 */
bool nka_katt_reported(struct nka_katt *katt, u32 value_ms)
{
	bool never = value_ms == 0 || value_ms == U32_MAX;

	katt->read_back = true;
	if (value_ms != katt->asked_ms && (never || value_ms < NKA_KAS_UNIT_MS)) {
		katt->may_be_off |= never;
		return false;
	}
	katt->reported_ms = value_ms ? max_t(u32, value_ms, NKA_KAS_UNIT_MS) : 0;
	return true;
}

void nka_katt_unreadable(struct nka_katt *katt)
{
	katt->read_back = true;
}

static u32 rounded_up(const struct nka_katt *katt, u32 kato_ms)
{
	u32 step = max_t(u32, katt->kas, 1) * NKA_KAS_UNIT_MS;

	return min_t(u64, div_u64((u64)kato_ms + step - 1, step) * step, U32_MAX);
}

/* KATT, or 0 if the timer is off. */
u32 nka_katt_ms(const struct nka_katt *katt)
{
	return katt->reported_ms ?: rounded_up(katt, katt->asked_ms);
}

/* The KATT to wait by: the longest that the controller may hold, or last held. */
u32 nka_katt_longest_ms(const struct nka_katt *katt)
{
	u32 longest = max(nka_katt_ms(katt), rounded_up(katt, katt->unanswered_ms));

	if (!katt->read_back || !nka_katt_ms(katt))
		longest = max(longest, katt->earlier_ms);
	return longest;
}

/* Whether the controller can be relied on to time out at all. */
bool nka_katt_runs(const struct nka_katt *katt)
{
	return nka_katt_ms(katt) && !katt->may_be_off;
}
