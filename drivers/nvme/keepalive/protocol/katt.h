/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_KATT_H
#define NKA_PROTOCOL_KATT_H

#include <linux/types.h>

/* The unit of KAS, and so the shortest timeout that a controller can hold. */
#define NKA_KAS_UNIT_MS		100U

enum nka_katt_status {
	NKA_KATT_UNREAD,
	NKA_KATT_CONFIRMED,
	NKA_KATT_UNROUNDED,	/* no less than was asked for, but less than KAS makes of that */
	NKA_KATT_TOO_SHORT,	/* less than was asked for, or than any controller can hold */
	NKA_KATT_ENDLESS,	/* 0 or more than an hour, unasked */
};

/**
 * struct nka_katt - what the host knows of a controller's timeout (section 3.9.1)
 * @asked_ms: the last KATO that the controller accepted
 * @reported_ms: what Get Features has said since, if @reported
 * @lesser_ms: the shorter of two such answers, or 0
 * @earlier_ms: the longest that it may have held before @asked_ms
 * @unanswered_ms: the largest KATO in a Set Features that got no answer
 * @pending_ms: the KATO in a Set Features that is in flight, or 0; the caller sets it
 * @raised_ms: the largest minimum that has been seen; the caller may raise it
 * @kas: the granularity from Identify, or 0; the caller sets it
 * @core_kas: the same from nvme-core's Identify
 * @reported: Get Features has answered since @asked_ms
 * @unanswered_zero: a Set Features that would turn the timer off got no answer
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

static inline bool nka_katt_confirmed(const struct nka_katt *katt)
{
	return nka_katt_status(katt) == NKA_KATT_CONFIRMED;
}

#endif
