// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Closing an association's TCP connections
 *
 * A recovery wait is safe only if the host has stopped transmitting the lost commands. The teardown
 * in nvme-tcp does not ensure that: it only shuts each socket down, and TCP goes on retransmitting
 * until the socket's file is released. That release can come as late as the end of a delete, and
 * the delete may itself be waiting for a held command. So the module resets the connections itself.
 *
 * A &struct nka_sockets has a reference to the &struct sock of each queue of one association:
 *
 * 1. hooks/ calls nka_sockets_add() just before each queue's Connect command, to take that
 *    reference. If the association was already live when the module found it, hooks/ adds all its
 *    queues at once.
 * 2. When the association has ended, the controller's work item calls nka_sockets_close() until it
 *    returns true. A connection counts as closed once it has been reset and no packet in the host's
 *    queues is charged to its socket any more.
 * 3. nka_sockets_free() is called when the association is freed.
 *
 * nvme-tcp does not export its queue structure, so a socket may not be found. The association then
 * runs all the same, but nka_sockets_all_found() returns false, and its timed waits are reported as
 * unproven. On a transport that does not retransmit, no socket is added, and nka_sockets_close()
 * returns true at once.
 *
 * A &struct nka_sockets is called a "set" below. Each set has a mutex that guards its list, because
 * nka_sockets_close() can run while a socket is being added. shadow->lock serialises the calls that
 * add sockets.
 */
#include <linux/blk-mq.h>
#include <linux/slab.h>
#include <linux/uaccess.h>
#include <net/inet_connection_sock.h>
#include <net/ipv6.h>
#include <net/sock.h>

#include "sockets.h"

/**
 * struct nka_sockets - the TCP sockets of one association
 * @lock: guards @list
 * @list: a &struct connection for each socket that is not yet known to be closed
 * @added: how many sockets have ever been added
 * @missing: the socket of at least one queue was not found
 * @tls: the admin queue's connection uses TLS
 * @path: the addresses of the admin queue's connection
 */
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

/**
 * nka_sockets_alloc() - allocate an empty set of sockets
 *
 * Context: May sleep, but starts no I/O.
 * Return: the set, or NULL.
 */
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
 * Returns the struct sock of an nvme-tcp queue, or NULL. struct nvme_tcp_queue is private to the
 * transport, but its first member points to its struct socket. That layout may change, and @queue
 * may belong to another transport. So the pointers are read with get_kernel_nofault(), and are
 * trusted only if the struct sock points back to the struct socket. NULL is also returned for a
 * socket without ->diag_destroy(), because nka_sockets_close() could not reset such a socket.
 */
static struct sock *sock_of_tcp_queue(struct socket **queue)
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

static void record_tcp_path(struct nka_sockets *sockets, const struct sock *sk)
{
	struct nka_tcp_path *path = &sockets->path;

	/* TLS is the only upper layer protocol that nvme-tcp puts on a socket. */
	sockets->tls = inet_csk(sk)->icsk_ulp_ops;
	path->port.net_cookie = sock_net(sk)->net_cookie;
	path->port.family = sk->sk_family;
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

/**
 * nka_sockets_add() - take a reference to the socket of one queue
 * @sockets: the association's set of sockets. Add the admin queue first.
 * @q: ctrl->admin_q or ctrl->connect_q
 * @index: which hardware queue of @q to use. The caller keeps that queue connected during the call.
 *
 * If the socket cannot be found, this still returns 0, but nka_sockets_all_found() is false
 * afterwards.
 *
 * Context: May sleep. The set's mutex guards only its list, so the caller serializes the calls of
 *	this function and of nka_sockets_expect(). hooks/ does so with nka_shadow.lock.
 * Return: 0 or -ENOMEM.
 */
int nka_sockets_add(struct nka_sockets *sockets, struct request_queue *q, unsigned int index)
{
	struct connection *connection;
	struct blk_mq_hw_ctx *hctx;
	struct sock *sk = NULL;
	unsigned long i;

	queue_for_each_hw_ctx(q, hctx, i)
		if (i == index)
			sk = sock_of_tcp_queue(hctx->driver_data);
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
		record_tcp_path(sockets, sk);
	return 0;
}

/**
 * nka_sockets_expect() - check that a socket has been added for every queue
 * @sockets: the association's set of sockets
 * @count: the number of queues, including the admin queue
 *
 * If fewer than @count sockets were added, some queue's Connect may have bypassed the hook on
 * nvmf_connect_io_queue(). The set is then marked as incomplete, so that nka_sockets_all_found()
 * returns false.
 *
 * Context: Any context. The caller serializes this function with nka_sockets_add().
 */
void nka_sockets_expect(struct nka_sockets *sockets, unsigned int count)
{
	if (sockets->added < count)
		WRITE_ONCE(sockets->missing, true);
}

/**
 * nka_sockets_local_addr_hash() - hash the local IP address of the admin queue's connection
 * @sockets: the association's set of sockets
 *
 * Context: Only before the set is passed to the ->opened() callback, because this function reads
 *	the list without the lock.
 * Return: the hash, or 0 if the set is empty.
 */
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

/**
 * nka_sockets_all_found() - test whether nka_sockets_close() covers every connection
 * @sockets: the association's set of sockets
 *
 * Context: Any context.
 * Return: false if some queue's socket is missing, and so could retransmit after the close.
 */
bool nka_sockets_all_found(const struct nka_sockets *sockets)
{
	return !READ_ONCE(sockets->missing);
}

/**
 * nka_sockets_path() - get the addresses of the admin queue's connection
 * @sockets: the association's set of sockets
 *
 * Context: Any context.
 * Return: the addresses, valid until @sockets is freed. They are all zeroes if the admin queue has
 * no TCP socket, or if that socket was not found.
 */
const struct nka_tcp_path *nka_sockets_path(const struct nka_sockets *sockets)
{
	return &sockets->path;
}

/**
 * nka_sockets_use_tls() - test whether the admin queue's connection uses TLS
 * @sockets: the association's set of sockets
 *
 * Context: Any context.
 * Return: true if it does.
 */
bool nka_sockets_use_tls(const struct nka_sockets *sockets)
{
	return sockets->tls;
}

/**
 * nka_sockets_get_net() - take a reference to the network namespace of the connections
 * @sockets: the association's set of sockets
 *
 * Context: May sleep.
 * Return: the namespace, for put_net(), or NULL if the namespace is going away or no socket is left
 *	in the set.
 */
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

static void drop_connection(struct connection *connection)
{
	list_del(&connection->node);
	if (IS_ENABLED(CONFIG_NVME_TCP))
		sock_put(connection->sk);
	kfree(connection);
}

/**
 * nka_sockets_close() - reset the connections, and test whether they can still transmit
 * @sockets: the association's set of sockets
 *
 * Packets can remain queued below TCP after the reset, for example in a qdisc. So repeat the call
 * until it returns true.
 *
 * Context: May sleep.
 * Return: true if every socket is closed, and no packet is charged to any of them.
 */
bool nka_sockets_close(struct nka_sockets *sockets)
{
	struct connection *connection, *next;
	bool closed;

	mutex_lock(&sockets->lock);
	list_for_each_entry_safe(connection, next, &sockets->list, node) {
		struct sock *sk = connection->sk;

		/*
		 * ->diag_destroy() is what "ss -K" uses. It resets the connection and drops the
		 * data that TCP has queued, as the release of the socket would.
		 */
		if (READ_ONCE(sk->sk_state) != TCP_CLOSE)
			sk->sk_prot->diag_destroy(sk, ECONNABORTED);
		if (READ_ONCE(sk->sk_state) == TCP_CLOSE && !sk_wmem_alloc_get(sk))
			drop_connection(connection);
	}
	closed = list_empty(&sockets->list);
	mutex_unlock(&sockets->lock);
	return closed;
}

/**
 * nka_sockets_free() - free a set of sockets, without closing any connection
 * @sockets: the set, which nobody else may be using
 *
 * Context: Process context.
 */
void nka_sockets_free(struct nka_sockets *sockets)
{
	struct connection *connection, *next;

	list_for_each_entry_safe(connection, next, &sockets->list, node)
		drop_connection(connection);
	kfree(sockets);
}
