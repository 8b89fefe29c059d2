/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_NS_VERIFY_H
#define NKA_HOLD_NS_VERIFY_H

#include "record.h"

enum nka_ns_match {
	NKA_NS_UNKNOWN,		/* not asked, or the Identify has failed or is slow */
	NKA_NS_ASKED,		/* an answer is expected soon, and will kick the queue */
	NKA_NS_SAME,
	NKA_NS_DIFFERENT,
};

/* From queue->work */
enum nka_ns_match nka_ns_verify(struct nka_retry_queue *queue, struct nvme_ns *ns, bool may_ask,
				struct nka_path *path);
void nka_ns_verify_prune(struct nka_retry_queue *queue);

int nka_ns_verify_init(void);
void nka_ns_verify_exit(void);

#endif
