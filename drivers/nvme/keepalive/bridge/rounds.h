/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_ROUNDS_H
#define NKA_BRIDGE_ROUNDS_H

#include <linux/types.h>

struct nka_link;
struct nvme_ctrl;
struct request;

/**
 * struct nka_rounds - the last retries on a controller without native multipath
 * @count: how often their data has been lost
 * @from_ns: their requests were allocated from then
 * @until_ns: until then
 */
struct nka_rounds {
	unsigned int count;
	u64 from_ns;
	u64 until_ns;
};

void nka_rounds_read_limit(void);
unsigned int nka_rounds_of(struct nka_link *link, struct request *rq);
bool nka_rounds_allow(unsigned int retry);
void nka_rounds_note(const struct nvme_ctrl *ctrl, unsigned int count, u64 from_ns, u64 until_ns);

#endif
