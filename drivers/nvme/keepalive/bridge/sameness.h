/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_SAMENESS_H
#define NKA_BRIDGE_SAMENESS_H

#include <linux/types.h>

struct nvme_ns;

enum nka_sameness {
	NKA_SAMENESS_UNKNOWN,
	NKA_SAME,
	NKA_DIFFERENT,
};

/* May sleep. */
enum nka_sameness nka_sameness_ask(struct nvme_ns *ns, bool in_a_hurry);

#endif
