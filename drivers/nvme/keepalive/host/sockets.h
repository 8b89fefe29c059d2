/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_SOCKETS_H
#define NKA_HOST_SOCKETS_H

#include <linux/in6.h>
#include <linux/string.h>

struct net;
struct nka_sockets;
struct request_queue;

/* A target's port. An IPv4 address is mapped to IPv6. Has no padding, so memcmp() compares it. */
struct nka_tcp_port {
	u64 net_cookie;
	struct in6_addr address;
	__be16 number;
	u16 subsys;
	u32 unused;
};

/* The way to that port. @ifindex is 0 unless the socket is bound to an interface. */
struct nka_tcp_path {
	struct nka_tcp_port port;
	struct in6_addr source;
	int ifindex;
};

static inline bool nka_tcp_paths_equal(const struct nka_tcp_path *a, const struct nka_tcp_path *b)
{
	return !memcmp(&a->port, &b->port, sizeof(a->port)) &&
	       !memcmp(&a->source, &b->source, sizeof(a->source)) && a->ifindex == b->ifindex;
}

/* These may sleep. */
struct nka_sockets *nka_sockets_alloc(void);
int nka_sockets_add(struct nka_sockets *sockets, struct request_queue *q, unsigned int index);
bool nka_sockets_close(struct nka_sockets *sockets);
void nka_sockets_free(struct nka_sockets *sockets);
void nka_sockets_expect(struct nka_sockets *sockets, unsigned int count);
u32 nka_sockets_local_addr_hash(struct nka_sockets *sockets);
struct net *nka_sockets_get_net(struct nka_sockets *sockets);

/* Any context. The last two describe the admin queue's connection. */
bool nka_sockets_all_found(const struct nka_sockets *sockets);
const struct nka_tcp_path *nka_sockets_path(const struct nka_sockets *sockets);
bool nka_sockets_use_tls(const struct nka_sockets *sockets);

#endif
