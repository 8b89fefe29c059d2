/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_KATT_H
#define NKA_PROTOCOL_KATT_H

#include <linux/types.h>

/* The unit of KAS, and so the shortest timeout that a controller can hold. */
#define NKA_KAS_UNIT_MS		100

/**
 * struct nka_katt - what the host knows of a controller's timeout (section 3.9.1)
 * @asked_ms: the last KATO that the controller accepted
 * @reported_ms: what Get Features said of it; 0 if nothing believable
 * @earlier_ms: the last timeout that was not 0 before @asked_ms
 * @unanswered_ms: the largest KATO in a Set Features that got no answer
 * @kas: the granularity from Identify; 0 if unknown
 * @read_back: Get Features has completed, well or badly, since @asked_ms
 * @may_be_off: there is a sign that the controller will never time out
 */
struct nka_katt {
	u32 asked_ms;
	u32 reported_ms;
	u32 earlier_ms;
	u32 unanswered_ms;
	u16 kas;
	bool read_back;
	bool may_be_off;
};

void nka_katt_accepted(struct nka_katt *katt, u32 kato_ms);
void nka_katt_unanswered(struct nka_katt *katt, u32 kato_ms);
bool nka_katt_reported(struct nka_katt *katt, u32 value_ms);
void nka_katt_unreadable(struct nka_katt *katt);
u32 nka_katt_ms(const struct nka_katt *katt);
u32 nka_katt_longest_ms(const struct nka_katt *katt);
bool nka_katt_runs(const struct nka_katt *katt);

#endif
