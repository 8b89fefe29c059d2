/* SPDX-License-Identifier: GPL-2.0 */
/* The TCP sockets of an association, and the addresses that they connect. */
#ifndef NKA_HOST_SOCKETS_H
#define NKA_HOST_SOCKETS_H

#include <linux/in6.h>
#include <linux/string.h>

struct net;
struct nka_sockets;
struct request_queue;

/**
 * struct nka_tcp_port - the TCP port on which a target listens
 * @net_cookie: identifies the host's network namespace from which the port is reached
 * @address: the target's IP address; an IPv4 address is stored IPv4-mapped
 * @number: the port number
 * @family: AF_INET or AF_INET6
 * @unused: 0. It takes the place of padding, so that memcmp() can compare two ports.
 */
struct nka_tcp_port {
	u64 net_cookie;
	struct in6_addr address;
	__be16 number;
	u16 family;
	u32 unused;
};

/**
 * struct nka_tcp_path - how the host reaches a target's port
 * @port: the target's end
 * @source: the host's IP address; an IPv4 address is stored IPv4-mapped
 * @ifindex: the interface that the socket is bound to, or 0 if it is not bound to one
 */
struct nka_tcp_path {
	struct nka_tcp_port port;
	struct in6_addr source;
	int ifindex;
};

/**
 * nka_tcp_paths_equal() - compare two paths
 * @a: one path
 * @b: another path
 *
 * Context: Any context.
 * Return: true if they have the same port, source address and interface.
 */
static inline bool nka_tcp_paths_equal(const struct nka_tcp_path *a, const struct nka_tcp_path *b)
{
	return !memcmp(&a->port, &b->port, sizeof(a->port)) &&
	       !memcmp(&a->source, &b->source, sizeof(a->source)) && a->ifindex == b->ifindex;
}

struct nka_sockets *nka_sockets_alloc(void);
int nka_sockets_add(struct nka_sockets *sockets, struct request_queue *q, unsigned int index);
bool nka_sockets_close(struct nka_sockets *sockets);
void nka_sockets_free(struct nka_sockets *sockets);
void nka_sockets_expect(struct nka_sockets *sockets, unsigned int count);
u32 nka_sockets_local_addr_hash(struct nka_sockets *sockets);
struct net *nka_sockets_get_net(struct nka_sockets *sockets);

bool nka_sockets_all_found(const struct nka_sockets *sockets);
const struct nka_tcp_path *nka_sockets_path(const struct nka_sockets *sockets);
bool nka_sockets_use_tls(const struct nka_sockets *sockets);

#endif
