/* SPDX-License-Identifier: GPL-2.0 */
/* Checks that an NSID still names the namespace of a held write. See ns_verify.c. */
#ifndef NKA_HOLD_NS_VERIFY_H
#define NKA_HOLD_NS_VERIFY_H

#include "record.h"

/**
 * enum nka_ns_match - whether a path's NSID names the namespace that a write was meant for
 * @NKA_NS_UNKNOWN: no Identify was sent, or it gave no usable answer, or it has been unanswered for
 *     over a second
 * @NKA_NS_PENDING: an Identify has just been sent, and its completion will kick queue->work
 * @NKA_NS_SAME: the NSID names the same namespace
 * @NKA_NS_DIFFERENT: the NSID names another namespace, or none
 */
enum nka_ns_match {
	NKA_NS_UNKNOWN,
	NKA_NS_PENDING,
	NKA_NS_SAME,
	NKA_NS_DIFFERENT,
};

/* Only queue->work calls these two functions. */
enum nka_ns_match nka_ns_verify(struct nka_retry_queue *queue, struct nvme_ns *ns,
				bool may_identify, struct nka_path *path);
void nka_ns_verify_prune(struct nka_retry_queue *queue);

int nka_ns_verify_init(void);
void nka_ns_verify_exit(void);

#endif
