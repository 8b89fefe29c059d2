// SPDX-License-Identifier: GPL-2.0
/*
 * Really closes an association's TCP connections. The transport only shuts a
 * socket down, and it retransmits until its file is released. That can be as
 * late as the end of a delete, which may itself be waiting for what is held.
 */
#include <linux/blk-mq.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <net/inet_connection_sock.h>
#include <net/ipv6.h>
#include <net/sock.h>

#include "sockets.h"

struct nka_sockets {
	struct mutex lock; /* guards the list */
	struct list_head list;
	unsigned int added;
	bool missing;
	bool tls;
	struct nka_tcp_path path;
};

struct connection {
	struct list_head node;
	struct sock *sk;
};

struct nka_sockets *nka_sockets_alloc(void)
{
	struct nka_sockets *sockets = kzalloc(sizeof(*sockets), GFP_NOIO);

	if (!sockets)
		return NULL;
	mutex_init(&sockets->lock);
	INIT_LIST_HEAD(&sockets->list);
	return sockets;
}

/*
 * The transport's queue is private to it, and begins with its socket. That is
 * believed only if the pointers lead back, and nothing here can fault.
 */
static struct sock *socket_of(struct socket **queue)
{
	struct socket *socket, *back;
	struct sock *sk;

	if (!IS_ENABLED(CONFIG_NVME_TCP) || get_kernel_nofault(socket, queue) ||
	    get_kernel_nofault(sk, &socket->sk) || get_kernel_nofault(back, &sk->sk_socket))
		return NULL;
	if (back != socket || sk->sk_protocol != IPPROTO_TCP || !sk->sk_prot->diag_destroy)
		return NULL;
	return sk;
}

static void note_path(struct nka_sockets *sockets, const struct sock *sk)
{
	struct nka_tcp_path *path = &sockets->path;

	/* TLS is the only upper layer protocol that nvme-tcp puts on a socket. */
	sockets->tls = inet_csk(sk)->icsk_ulp_ops;
	path->port.net_cookie = sock_net(sk)->net_cookie;
	path->port.subsys = sk->sk_family;
	path->port.number = sk->sk_dport;
	path->ifindex = READ_ONCE(sk->sk_bound_dev_if);
	ipv6_addr_set_v4mapped(sk->sk_daddr, &path->port.address);
	ipv6_addr_set_v4mapped(sk->sk_rcv_saddr, &path->source);
#if IS_ENABLED(CONFIG_IPV6)
	if (sk->sk_family == AF_INET6) {
		path->port.address = sk->sk_v6_daddr;
		path->source = sk->sk_v6_rcv_saddr;
	}
#endif
}

/* Takes the socket of hardware queue @index of @q. The caller keeps that queue connected. */
int nka_sockets_add(struct nka_sockets *sockets, struct request_queue *q, unsigned int index)
{
	struct connection *connection;
	struct blk_mq_hw_ctx *hctx;
	struct sock *sk = NULL;
	unsigned long i;

	queue_for_each_hw_ctx(q, hctx, i)
		if (i == index)
			sk = socket_of(hctx->driver_data);
	if (!sk) {
		WRITE_ONCE(sockets->missing, true);
		return 0;
	}

	connection = kmalloc(sizeof(*connection), GFP_NOIO);
	if (!connection)
		return -ENOMEM;
	sock_hold(sk);
	connection->sk = sk;
	mutex_lock(&sockets->lock);
	list_add_tail(&connection->node, &sockets->list);
	mutex_unlock(&sockets->lock);
	if (!sockets->added++ && !sockets->missing)
		note_path(sockets, sk);
	return 0;
}

/* Fewer mean that a queue's Connect went past the hook. Not beside nka_sockets_add(). */
void nka_sockets_expect(struct nka_sockets *sockets, unsigned int count)
{
	if (sockets->added < count)
		WRITE_ONCE(sockets->missing, true);
}

/* A digest of the first one's local address, or 0. Before the driver has them. */
u32 nka_sockets_local_addr_hash(struct nka_sockets *sockets)
{
	struct connection *first;
	const struct in6_addr *v6;

	first = list_first_entry_or_null(&sockets->list, struct connection, node);
	if (!first)
		return 0;
	v6 = inet6_rcv_saddr(first->sk);
	return v6 ? ipv6_addr_hash(v6) : (__force u32)first->sk->sk_rcv_saddr;
}

bool nka_sockets_all_found(const struct nka_sockets *sockets)
{
	return !READ_ONCE(sockets->missing);
}

const struct nka_tcp_path *nka_sockets_path(const struct nka_sockets *sockets)
{
	return &sockets->path;
}

bool nka_sockets_use_tls(const struct nka_sockets *sockets)
{
	return sockets->tls;
}

/* A reference to the network namespace of the path, or NULL if that or the sockets are gone. */
struct net *nka_sockets_get_net(struct nka_sockets *sockets)
{
	struct connection *first;
	struct net *net = NULL;

	mutex_lock(&sockets->lock);
	first = list_first_entry_or_null(&sockets->list, struct connection, node);
	if (first && sock_net(first->sk)->net_cookie == sockets->path.port.net_cookie)
		net = maybe_get_net(sock_net(first->sk));
	mutex_unlock(&sockets->lock);
	return net;
}

static void forget(struct connection *connection)
{
	list_del(&connection->node);
	if (IS_ENABLED(CONFIG_NVME_TCP))
		sock_put(connection->sk);
	kfree(connection);
}

/* Repeat until it returns true: packets may still be queued below TCP. */
bool nka_sockets_close(struct nka_sockets *sockets)
{
	struct connection *connection, *next;
	bool closed;

	mutex_lock(&sockets->lock);
	list_for_each_entry_safe(connection, next, &sockets->list, node) {
		struct sock *sk = connection->sk;

		/* Resets the connection and drops what it has queued, as its release would. */
		if (READ_ONCE(sk->sk_state) != TCP_CLOSE)
			sk->sk_prot->diag_destroy(sk, ECONNABORTED);
		if (READ_ONCE(sk->sk_state) == TCP_CLOSE && !sk_wmem_alloc_get(sk))
			forget(connection);
	}
	closed = list_empty(&sockets->list);
	mutex_unlock(&sockets->lock);
	return closed;
}

/* Leaves the connections as they are. */
void nka_sockets_free(struct nka_sockets *sockets)
{
	struct connection *connection, *next;

	list_for_each_entry_safe(connection, next, &sockets->list, node)
		forget(connection);
	kfree(sockets);
}
