// SPDX-License-Identifier: GPL-2.0
/* Tracks what the host knows about the keep-alive timeout that a controller really uses. */

/**
 * DOC: KATO and KATT
 *
 * The host asks for a Keep Alive Timeout (KATO) in Connect or Set Features. The controller rounds
 * KATO up to a multiple of KAS x 100 ms, where KAS is the Keep Alive Support field of Identify
 * Controller. The controller may then raise the timeout further, to a minimum of its own. The
 * result is the Keep Alive Timeout Total (KATT), on which all timing depends (sections 3.9.1 and
 * 5.2.26.1.8).
 *
 * Only Get Features reveals KATT. KATT is "confirmed" once Get Features has reported a value that
 * those sections allow. Until then the host knows only a range of possible values. For each
 * purpose, the host takes the end of the range that is safe:
 *
 * - nka_katt_shortest_ms() sets the period of Keep Alives, so that none is sent too late.
 * - nka_katt_ms() sets the host's timeout, so that a healthy controller is not given up.
 * - nka_katt_longest_ms() sets the recovery wait, so that no command is released too early.
 *
 * The usual sequence is nka_katt_accepted() for the Connect, and then nka_katt_reported() for the
 * Get Features. Both are repeated when KATO changes.
 *
 * This file takes no lock. The module's callers hold nka_lock.
 */
#include <linux/limits.h>
#include <linux/math64.h>
#include <linux/minmax.h>

#include "katt.h"

/*
 * The host does not believe a KATT, or a KAS step, of more than an hour. Using such a value would
 * in effect stop Keep Alives, and hold a lost write for hours. The exception is when the host
 * itself has asked for a KATO that long.
 */
#define HOUR_MS		3600000U

/* Whether the granularity that @kas stands for exceeds both an hour and the requested KATO. */
static bool kas_is_too_long(const struct nka_katt *katt, u16 kas)
{
	return kas * NKA_KAS_UNIT_MS > max(katt->asked_ms, HOUR_MS);
}

static bool either_kas_is_too_long(const struct nka_katt *katt)
{
	return kas_is_too_long(katt, max(katt->kas, katt->core_kas));
}

static u32 next_multiple(u32 ms, u32 step_ms)
{
	return min_t(u64, div_u64((u64)ms + step_ms - 1, step_ms) * step_ms, U32_MAX);
}

/*
 * Round @kato_ms up as a controller with @kas would. If @kas is 0, or is too long to be believed
 * (kas_is_too_long()), round up to 100 ms instead.
 */
static u32 round_up_to_kas(const struct nka_katt *katt, u16 kas, u32 kato_ms)
{
	u32 units = kas && !kas_is_too_long(katt, kas) ? kas : 1;

	return next_multiple(kato_ms, units * NKA_KAS_UNIT_MS);
}

/*
 * Round @kato_ms up to the controller's granularity. If the module and nvme-core have read
 * different values of KAS, try both and take the longer result. The larger KAS does not always
 * give the longer result: 1000 ms becomes 1200 ms with KAS 3, but stays 1000 ms with KAS 5.
 */
static u32 round_up_kato(const struct nka_katt *katt, u32 kato_ms)
{
	if (katt->kas == katt->core_kas)
		return round_up_to_kas(katt, katt->kas, kato_ms);
	return max(round_up_to_kas(katt, katt->kas, kato_ms),
		   round_up_to_kas(katt, katt->core_kas, kato_ms));
}

/**
 * nka_katt_accepted() - record the KATO of a Connect or of a successful Set Features
 * @katt: what is known about the controller's timeout
 * @kato_ms: the KATO in that command
 *
 * Earlier Get Features results no longer apply, so KATT is unconfirmed until the next
 * nka_katt_reported().
 *
 * Context: Any context. The caller serializes access to @katt.
 */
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

/**
 * nka_katt_unanswered() - record a Set Features for KATO that was lost without a completion
 * @katt: what is known about the controller's timeout
 * @kato_ms: the KATO in that command
 *
 * The controller may have executed the command, so the recovery wait has to allow for both the
 * old KATO and @kato_ms.
 *
 * Context: Any context. The caller serializes access to @katt.
 */
void nka_katt_unanswered(struct nka_katt *katt, u32 kato_ms)
{
	katt->unanswered_ms = max(katt->unanswered_ms, kato_ms);
	if (!kato_ms)
		katt->unanswered_zero = true;
}

/* Whether Get Features has reported a believable KATT that is at least the requested KATO. */
static bool report_covers_kato(const struct nka_katt *katt)
{
	return nka_katt_confirmed(katt) || nka_katt_status(katt) == NKA_KATT_UNROUNDED;
}

/**
 * nka_katt_reported() - record the KATT that Get Features has reported
 * @katt: what is known about the controller's timeout
 * @value_ms: dword 0 of the completion
 *
 * Context: Any context. The caller serializes access to @katt.
 */
void nka_katt_reported(struct nka_katt *katt, u32 value_ms)
{
	/*
	 * A second result can arrive after KATT has been confirmed, because the module repeats a
	 * Get Features that is slow to complete. If the two results differ, keep both. The longer
	 * goes in reported_ms, for timeouts and waits. The shorter goes in lesser_ms, for the
	 * period of Keep Alives.
	 */
	if (nka_katt_confirmed(katt) && value_ms >= NKA_KAS_UNIT_MS)
		katt->lesser_ms = min(katt->reported_ms, value_ms);
	if (nka_katt_confirmed(katt) && value_ms < katt->reported_ms)
		return;
	katt->reported = true;
	katt->reported_ms = value_ms;
	/*
	 * If KATT is longer than KATO rounded up to KAS, the controller enforces a minimum
	 * timeout. Remember that minimum in raised_ms.
	 */
	if (report_covers_kato(katt) && katt->asked_ms &&
	    value_ms > round_up_kato(katt, katt->asked_ms))
		katt->raised_ms = max(katt->raised_ms, value_ms);
}

/* Compare the result of Get Features with what the specification allows for KATO and KAS. */
enum nka_katt_status nka_katt_status(const struct nka_katt *katt)
{
	u32 least_ms = round_up_kato(katt, katt->asked_ms);
	u32 value_ms = katt->reported_ms;

	if (!katt->reported)
		return NKA_KATT_UNREAD;
	if ((!value_ms && katt->asked_ms) || value_ms > max(least_ms, HOUR_MS))
		return NKA_KATT_ENDLESS;
	if (value_ms != katt->asked_ms && value_ms < max(katt->asked_ms, NKA_KAS_UNIT_MS))
		return NKA_KATT_TOO_SHORT;
	if (value_ms < least_ms || either_kas_is_too_long(katt))
		return NKA_KATT_UNROUNDED;
	return NKA_KATT_CONFIRMED;
}

static u32 reported_katt_ms(const struct nka_katt *katt)
{
	return katt->reported_ms ? max(katt->reported_ms, NKA_KAS_UNIT_MS) : 0;
}

/**
 * nka_katt_shortest_ms() - get the KATT from which the period of Keep Alives is computed
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: the shortest timeout that the controller may be using, allowing for a Set Features that
 * is in flight. The result is 0 if KATO is 0, unless the controller has reported a believable
 * timeout anyway.
 */
u32 nka_katt_shortest_ms(const struct nka_katt *katt)
{
	u32 shortest = next_multiple(katt->asked_ms, NKA_KAS_UNIT_MS);

	if (report_covers_kato(katt))
		shortest = reported_katt_ms(katt);
	else if (katt->reported && katt->reported_ms >= NKA_KAS_UNIT_MS)
		shortest = min(shortest, katt->reported_ms);
	if (katt->lesser_ms)
		shortest = min(shortest, katt->lesser_ms);
	if (katt->pending_ms)
		shortest = min(shortest, next_multiple(katt->pending_ms, NKA_KAS_UNIT_MS));
	return shortest;
}

/**
 * nka_katt_ms() - get the time after which an unanswered Keep Alive is a timeout
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: the KATT from Get Features, if that value is believable and at least KATO. Without such
 * a value, return nka_katt_longest_ms(), or 0 if KATO is 0. A result of 0 means that the
 * controller's timer is off.
 */
u32 nka_katt_ms(const struct nka_katt *katt)
{
	if (report_covers_kato(katt))
		return reported_katt_ms(katt);
	return katt->asked_ms ? nka_katt_longest_ms(katt) : 0;
}

/**
 * nka_katt_capped_ms() - limit a timeout to the KATO that the host asked for
 * @katt: what is known about the controller's timeout
 * @katt_ms: the timeout to limit
 *
 * With detect=kato the host uses this limit, so that a controller which raises KATO does not slow
 * down the detection of a loss.
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: the lesser of @katt_ms and KATO, where KATO counts as at least 100 ms. If KATO is 0,
 * @katt_ms.
 */
u32 nka_katt_capped_ms(const struct nka_katt *katt, u32 katt_ms)
{
	return katt->asked_ms ? min(katt_ms, max(katt->asked_ms, NKA_KAS_UNIT_MS)) : katt_ms;
}

/**
 * nka_katt_longest_ms() - get the KATT from which the recovery wait is computed
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: the longest timeout that the controller may be using. If the controller's timer is off,
 * the longest timeout that it may have used while the timer was on.
 */
u32 nka_katt_longest_ms(const struct nka_katt *katt)
{
	u32 longest = round_up_kato(katt, max(katt->asked_ms, katt->unanswered_ms));

	if (report_covers_kato(katt))
		longest = max(longest, katt->reported_ms);
	if (!nka_katt_confirmed(katt) || !katt->reported_ms)
		longest = max3(longest, katt->earlier_ms, katt->raised_ms);
	return longest;
}

/**
 * nka_katt_certain() - check whether KATT is known exactly
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: true if KATT is confirmed, no Set Features with a nonzero KATO has been lost since the
 * last accepted KATO, and no two Get Features results disagree.
 */
bool nka_katt_certain(const struct nka_katt *katt)
{
	return nka_katt_confirmed(katt) && !katt->unanswered_ms &&
	       (!katt->lesser_ms || katt->lesser_ms == katt->reported_ms);
}

/**
 * nka_katt_runs() - check whether the controller can be expected to time out
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: false if the controller's timer is off, if a lost Set Features may have turned it off,
 * or if the controller has reported a KAS or KATT that amounts to having no timer.
 */
bool nka_katt_runs(const struct nka_katt *katt)
{
	return nka_katt_ms(katt) && !katt->unanswered_zero && !either_kas_is_too_long(katt) &&
	       nka_katt_status(katt) != NKA_KATT_ENDLESS;
}
