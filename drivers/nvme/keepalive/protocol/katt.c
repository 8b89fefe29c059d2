// SPDX-License-Identifier: GPL-2.0
/*
 * The timeout in force: sections 3.9.1 and 5.2.26.1.8. A controller may round
 * KATO up and raise it to a minimum, and only Get Features tells. Until that has
 * given an answer that those sections allow, KATT is a range.
 */
#include <linux/limits.h>
#include <linux/math64.h>
#include <linux/minmax.h>

#include "katt.h"

/* Going by more than this, unasked, would end keep-alive and hold a write for hours. */
#define HOUR_MS		3600000U

static bool is_endless(const struct nka_katt *katt, u16 kas)
{
	return kas * NKA_KAS_UNIT_MS > max(katt->asked_ms, HOUR_MS);
}

static bool kas_is_endless(const struct nka_katt *katt)
{
	return is_endless(katt, max(katt->kas, katt->core_kas));
}

static u32 next_multiple(u32 ms, u32 step_ms)
{
	return min_t(u64, div_u64((u64)ms + step_ms - 1, step_ms) * step_ms, U32_MAX);
}

static u32 rounded_to(const struct nka_katt *katt, u16 kas, u32 kato_ms)
{
	u32 units = kas && !is_endless(katt, kas) ? kas : 1;

	return next_multiple(kato_ms, units * NKA_KAS_UNIT_MS);
}

/* The larger KAS does not always round to more. */
static u32 rounded_up(const struct nka_katt *katt, u32 kato_ms)
{
	if (katt->kas == katt->core_kas)
		return rounded_to(katt, katt->kas, kato_ms);
	return max(rounded_to(katt, katt->kas, kato_ms), rounded_to(katt, katt->core_kas, kato_ms));
}

/* Connect or Set Features succeeded. */
void nka_katt_accepted(struct nka_katt *katt, u32 kato_ms)
{
	*katt = (struct nka_katt) {
		.asked_ms = kato_ms,
		.earlier_ms = nka_katt_longest_ms(katt),
		.pending_ms = katt->pending_ms,
		.raised_ms = katt->raised_ms,
		.kas = katt->kas,
		.core_kas = katt->core_kas,
	};
}

/* Set Features was lost, and may have taken effect. */
void nka_katt_unanswered(struct nka_katt *katt, u32 kato_ms)
{
	katt->unanswered_ms = max(katt->unanswered_ms, kato_ms);
	if (!kato_ms)
		katt->unanswered_zero = true;
}

/* Whether the answer is at least what the host asked for. */
static bool granted(const struct nka_katt *katt)
{
	return nka_katt_confirmed(katt) || nka_katt_status(katt) == NKA_KATT_UNROUNDED;
}

/* Get Features answered. */
void nka_katt_reported(struct nka_katt *katt, u32 value_ms)
{
	/* Of two answers to the same question, the longer stands, except for sending. */
	if (nka_katt_confirmed(katt) && value_ms >= NKA_KAS_UNIT_MS)
		katt->lesser_ms = min(katt->reported_ms, value_ms);
	if (nka_katt_confirmed(katt) && value_ms < katt->reported_ms)
		return;
	katt->reported = true;
	katt->reported_ms = value_ms;
	if (granted(katt) && katt->asked_ms && value_ms > rounded_up(katt, katt->asked_ms))
		katt->raised_ms = max(katt->raised_ms, value_ms);
}

enum nka_katt_status nka_katt_status(const struct nka_katt *katt)
{
	u32 least_ms = rounded_up(katt, katt->asked_ms);
	u32 value_ms = katt->reported_ms;

	if (!katt->reported)
		return NKA_KATT_UNREAD;
	if ((!value_ms && katt->asked_ms) || value_ms > max(least_ms, HOUR_MS))
		return NKA_KATT_ENDLESS;
	if (value_ms != katt->asked_ms && value_ms < max(katt->asked_ms, NKA_KAS_UNIT_MS))
		return NKA_KATT_TOO_SHORT;
	if (value_ms < least_ms || kas_is_endless(katt))
		return NKA_KATT_UNROUNDED;
	return NKA_KATT_CONFIRMED;
}

static u32 granted_ms(const struct nka_katt *katt)
{
	return katt->reported_ms ? max(katt->reported_ms, NKA_KAS_UNIT_MS) : 0;
}

/* The KATT to send by: the shortest that the controller may hold, or 0 if the timer is off. */
u32 nka_katt_shortest_ms(const struct nka_katt *katt)
{
	u32 shortest = next_multiple(katt->asked_ms, NKA_KAS_UNIT_MS);

	if (granted(katt))
		shortest = granted_ms(katt);
	else if (katt->reported && katt->reported_ms >= NKA_KAS_UNIT_MS)
		shortest = min(shortest, katt->reported_ms);
	if (katt->lesser_ms)
		shortest = min(shortest, katt->lesser_ms);
	if (katt->pending_ms)
		shortest = min(shortest, next_multiple(katt->pending_ms, NKA_KAS_UNIT_MS));
	return shortest;
}

/* The KATT to time out by, or 0 if the timer is off. */
u32 nka_katt_ms(const struct nka_katt *katt)
{
	if (granted(katt))
		return granted_ms(katt);
	return katt->asked_ms ? nka_katt_longest_ms(katt) : 0;
}

/* For a host that would rather not be slowed down by what the controller has made of KATO. */
u32 nka_katt_capped_ms(const struct nka_katt *katt, u32 katt_ms)
{
	return katt->asked_ms ? min(katt_ms, max(katt->asked_ms, NKA_KAS_UNIT_MS)) : katt_ms;
}

/* The KATT to wait by: the longest that the controller may hold, or last held. */
u32 nka_katt_longest_ms(const struct nka_katt *katt)
{
	u32 longest = rounded_up(katt, max(katt->asked_ms, katt->unanswered_ms));

	if (granted(katt))
		longest = max(longest, katt->reported_ms);
	if (!nka_katt_confirmed(katt) || !katt->reported_ms)
		longest = max3(longest, katt->earlier_ms, katt->raised_ms);
	return longest;
}

/* Whether the controller has confirmed it, and nothing since has put that in doubt. */
bool nka_katt_certain(const struct nka_katt *katt)
{
	return nka_katt_confirmed(katt) && !katt->unanswered_ms &&
	       (!katt->lesser_ms || katt->lesser_ms == katt->reported_ms);
}

/* False if there is a sign that the controller will never time out. */
bool nka_katt_runs(const struct nka_katt *katt)
{
	return nka_katt_ms(katt) && !katt->unanswered_zero && !kas_is_endless(katt) &&
	       nka_katt_status(katt) != NKA_KATT_ENDLESS;
}
