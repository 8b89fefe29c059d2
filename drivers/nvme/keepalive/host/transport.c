// SPDX-License-Identifier: GPL-2.0
/* The table of how the fabrics transports differ. Other files test its flags, not names. */
#include <linux/string.h>

#include "transport.h"

static const struct nka_transport transports[] = {
	{ "tcp", .retransmits = true },
	{ "rdma", .rewrites_status = true },
	{ "fc", .aborts_linger = true },
	{ "loop", .shares_requests = true },
	/*
	 * Any other transport gets the cautious flags. It is assumed to retransmit, and its sockets
	 * will not be found, so its waits are reported as unproven.
	 */
	{ NULL, .retransmits = true, .aborts_linger = true },
};

/**
 * nka_transport_named() - look a transport up by name
 * @name: as in the "transport" connect option
 *
 * Context: Any context.
 * Return: the transport's entry, or the entry for unknown transports. Never NULL.
 */
const struct nka_transport *nka_transport_named(const char *name)
{
	const struct nka_transport *transport = transports;

	while (transport->name && strcmp(transport->name, name))
		transport++;
	return transport;
}
