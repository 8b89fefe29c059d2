/* SPDX-License-Identifier: GPL-2.0 */
/* What the host knows about a controller's keep-alive timeout. katt.c explains the terms. */
#ifndef NKA_PROTOCOL_KATT_H
#define NKA_PROTOCOL_KATT_H

#include <linux/types.h>

/* KAS counts in units of 100 ms, so no controller can have a shorter timeout than this. */
#define NKA_KAS_UNIT_MS		100U

/**
 * enum nka_katt_status - how the KATT from Get Features compares with the requested KATO
 * @NKA_KATT_UNREAD: Get Features has not reported a value since KATO was last set
 * @NKA_KATT_CONFIRMED: the specification allows the reported value
 * @NKA_KATT_UNROUNDED: the value is at least KATO, but less than KATO rounded up to KAS. This
 *	status is also used if KAS itself is too long to be believed.
 * @NKA_KATT_TOO_SHORT: the value is less than KATO, or is more than KATO but still less than
 *	100 ms
 * @NKA_KATT_ENDLESS: the value is 0 or above an hour, although the host asked for no such timeout.
 *	The host goes on sending Keep Alives, but does not rely on the controller to time out.
 */
enum nka_katt_status {
	NKA_KATT_UNREAD,
	NKA_KATT_CONFIRMED,
	NKA_KATT_UNROUNDED,
	NKA_KATT_TOO_SHORT,
	NKA_KATT_ENDLESS,
};

/**
 * struct nka_katt - what the host knows about a controller's timeout (section 3.9.1)
 * @asked_ms: the last KATO that the controller accepted
 * @reported_ms: the KATT that Get Features has reported for @asked_ms; valid if @reported
 * @lesser_ms: the shorter of two KATTs that Get Features has reported for @asked_ms, or 0
 * @earlier_ms: the longest KATT that the controller may have had before it accepted @asked_ms
 * @unanswered_ms: the largest KATO of any Set Features that has been lost without a completion
 *	since @asked_ms was accepted, or 0
 * @pending_ms: the KATO in a Set Features that is in flight, or 0; set by the caller
 * @raised_ms: a minimum timeout that the controller may enforce. This is the longest reported
 *	KATT that was more than its KATO rounded up to KAS. The caller may increase the field to
 *	the value that other associations have seen.
 * @kas: KAS from the module's own Identify Controller, or 0; set by the caller
 * @core_kas: KAS as nvme-core has read it, or 0; set by the caller
 * @reported: Get Features has reported a value since @asked_ms was accepted
 * @unanswered_zero: a Set Features with KATO 0 was lost, and may have turned the timer off
 */
struct nka_katt {
	u32 asked_ms;
	u32 reported_ms;
	u32 lesser_ms;
	u32 earlier_ms;
	u32 unanswered_ms;
	u32 pending_ms;
	u32 raised_ms;
	u16 kas;
	u16 core_kas;
	bool reported;
	bool unanswered_zero;
};

void nka_katt_accepted(struct nka_katt *katt, u32 kato_ms);
void nka_katt_unanswered(struct nka_katt *katt, u32 kato_ms);
void nka_katt_reported(struct nka_katt *katt, u32 value_ms);
enum nka_katt_status nka_katt_status(const struct nka_katt *katt);
u32 nka_katt_shortest_ms(const struct nka_katt *katt);
u32 nka_katt_ms(const struct nka_katt *katt);
u32 nka_katt_capped_ms(const struct nka_katt *katt, u32 katt_ms);
u32 nka_katt_longest_ms(const struct nka_katt *katt);
bool nka_katt_certain(const struct nka_katt *katt);
bool nka_katt_runs(const struct nka_katt *katt);

/**
 * nka_katt_confirmed() - check whether Get Features has reported a KATT that is allowed
 * @katt: what is known about the controller's timeout
 *
 * Context: Any context. The caller serializes access to @katt.
 * Return: true if nka_katt_status() is %NKA_KATT_CONFIRMED.
 */
static inline bool nka_katt_confirmed(const struct nka_katt *katt)
{
	return nka_katt_status(katt) == NKA_KATT_CONFIRMED;
}

#endif
