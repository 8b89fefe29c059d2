/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_TRANSPORT_H
#define NKA_HOST_TRANSPORT_H

#include <linux/types.h>

/**
 * struct nka_transport - how a transport differs from the others
 * @name: as in a Connect's options
 * @retransmits: it goes on sending after it has given a connection up, until
 *	its socket is closed
 * @rewrites_status: its check of protection information can overwrite the
 *	status of a cancelled command
 * @aborts_linger: a command that has timed out stays in flight until its abort
 *	completes, which teardown does not wait for. That completion queues error
 *	recovery, which can then abort the next association's Connect, and so on
 *	without end. While connecting, a second timeout makes the handler wait for itself.
 * @shares_requests: the target works on the host's own requests, and answers
 *	even those that were cancelled. So nothing is ever lost but by a cancel,
 *	nothing may time out, and only the transport can end an association.
 */
struct nka_transport {
	const char *name;
	bool retransmits;
	bool rewrites_status;
	bool aborts_linger;
	bool shares_requests;
};

const struct nka_transport *nka_transport_named(const char *name);

#endif
