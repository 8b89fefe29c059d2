// SPDX-License-Identifier: GPL-2.0
/* All that the bridge knows about particular transports. */
#include <linux/string.h>

#include "transport.h"

static const struct nka_transport transports[] = {
	{ "tcp", .retransmits = true },
	{ "rdma", .rewrites_status = true },
	{ "fc", .aborts_linger = true },
	{ "loop", .shares_requests = true },
	/* Any other. Its sockets will not be found, so its waits are called unproven. */
	{ NULL, .retransmits = true, .aborts_linger = true },
};

const struct nka_transport *nka_transport_named(const char *name)
{
	const struct nka_transport *transport = transports;

	while (transport->name && strcmp(transport->name, name))
		transport++;
	return transport;
}
