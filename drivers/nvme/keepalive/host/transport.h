/* SPDX-License-Identifier: GPL-2.0 */
/* The ways in which the fabrics transports differ, as far as they matter to the module. */
#ifndef NKA_HOST_TRANSPORT_H
#define NKA_HOST_TRANSPORT_H

#include <linux/types.h>

/**
 * struct nka_transport - how a transport differs from the others
 * @name: as in the "transport" connect option, or NULL in the entry for unknown transports
 * @retransmits: the transport goes on sending after it has given a connection up, until the socket
 *	is closed (TCP)
 * @rewrites_status: the transport's check of protection information can overwrite the status of a
 *	cancelled command, which then looks answered (RDMA)
 * @aborts_linger: a command that has timed out stays in flight until the transport's abort of it
 *	completes, and teardown does not wait for that (Fibre Channel). The late completion queues
 *	error recovery, which can abort the next association's Connect, and so on without end. Also,
 *	if a command times out twice while the controller is connecting, the timeout handler
 *	deadlocks waiting for itself.
 * @shares_requests: the target works directly on the host's requests, and answers even those that
 *	the host has cancelled (loop). So a command is lost only if it is cancelled, no request may
 *	be made to time out, and only the transport's own teardown can end an association.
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
