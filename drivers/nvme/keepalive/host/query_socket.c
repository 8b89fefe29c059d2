// SPDX-License-Identifier: GPL-2.0
/*
 * The TCP connection of one query. Older targets mishandle a second Connect on a
 * connection, and a close while they work on a PDU. So each connection carries one
 * Connect, and a PDU that has been sent gets admin_timeout for its answer.
 */
#include <linux/tcp.h>
#include <net/sock.h>

#include "compat.h"
#include "query_socket.h"
#include "sockets.h"

/* Until the TCP handshake is over, the target has nothing to work on. */
#define HANDSHAKE_MS	250
/* A socket's timeout is on the timer wheel, where a long one ends up to an eighth late. */
#define RECEIVE_STEP_MS	200U

union tcp_address {
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

static int fill_address(union tcp_address *address, const struct nka_tcp_path *path,
			const struct in6_addr *ip, __be16 port)
{
	if (path->port.subsys == AF_INET) {
		address->v4 = (struct sockaddr_in) {
			.sin_family = AF_INET,
			.sin_port = port,
			.sin_addr.s_addr = ip->s6_addr32[3],
		};
		return sizeof(address->v4);
	}
	address->v6 = (struct sockaddr_in6) {
		.sin6_family = AF_INET6,
		.sin6_port = port,
		.sin6_addr = *ip,
		.sin6_scope_id = path->ifindex,
	};
	return sizeof(address->v6);
}

/* The address parameter has changed its type between kernels, hence the casts. */
static int connect_along(struct socket *socket, const struct nka_tcp_path *path)
{
	union tcp_address address;
	int bytes, err;

	err = path->ifindex ? sock_bindtoindex(socket->sk, path->ifindex, true) : 0;
	if (err)
		return err;
	bytes = fill_address(&address, path, &path->source, 0);
	err = kernel_bind(socket, (void *)&address, bytes);
	if (err)
		return err;
	bytes = fill_address(&address, path, &path->port.address, path->port.number);
	return kernel_connect(socket, (void *)&address, bytes, 0);
}

/* Sends @bytes from @pdu, and returns how many of the @wanted have come back into it. */
static size_t exchange_pdus(struct socket *socket, u8 *pdu, size_t bytes, size_t wanted)
{
	struct msghdr message = { .msg_flags = MSG_NOSIGNAL };
	struct kvec vector = { pdu, bytes };
	size_t received = 0;
	ktime_t deadline;
	s64 left_ms;

	if (kernel_sendmsg(socket, &message, &vector, 1, bytes) != bytes)
		return 0;
	deadline = ktime_get() + ktime_set(READ_ONCE(admin_timeout), 0);
	while (received < wanted && (left_ms = ktime_ms_delta(deadline, ktime_get())) >= 0) {
		unsigned long step = msecs_to_jiffies(clamp_t(s64, left_ms, 1, RECEIVE_STEP_MS));
		int result;

		WRITE_ONCE(socket->sk->sk_rcvtimeo, step);
		message = (struct msghdr) {};
		vector = (struct kvec) { pdu + received, wanted - received };
		result = kernel_recvmsg(socket, &message, &vector, 1, vector.iov_len, 0);
		if (result > 0)
			received += result;
		else if (result != -EAGAIN)
			break;
	}
	return received;
}

static bool initialize_connection(struct socket *socket, u8 digests)
{
	u8 pdu[NKA_IC_PDU_BYTES];
	size_t received;

	nka_encode_icreq(pdu, digests);
	received = exchange_pdus(socket, pdu, sizeof(pdu), sizeof(pdu));
	return nka_icresp_is_valid(pdu, received, digests);
}

/* Returns a connection along @path that is ready for its Connect, or NULL. */
struct socket *nka_query_socket_open(struct net *net, const struct nka_tcp_path *path, u8 digests)
{
	struct socket *socket;

	if (!IS_ENABLED(CONFIG_NVME_TCP) ||
	    sock_create_kern(net, path->port.subsys, SOCK_STREAM, IPPROTO_TCP, &socket))
		return NULL;
	socket->sk->sk_allocation = GFP_NOIO;
	socket->sk->sk_sndtimeo = msecs_to_jiffies(HANDSHAKE_MS);
	tcp_sock_set_nodelay(socket->sk);
	/* The close resets the connection, so nothing is retransmitted or outlives @net. */
	sock_no_linger(socket->sk);
	if (!connect_along(socket, path) && initialize_connection(socket, digests))
		return socket;
	sock_release(socket);
	return NULL;
}

/* Sends the Connect in @pdu, and overwrites it. */
struct nka_response nka_query_socket_ask(struct socket *socket, u8 *pdu, size_t bytes, u8 digests)
{
	size_t received = 0;

	if (IS_ENABLED(CONFIG_NVME_TCP))
		received = exchange_pdus(socket, pdu, bytes, nka_response_bytes(digests));
	return nka_decode_response(pdu, received, digests);
}

void nka_query_socket_close(struct socket *socket)
{
	if (IS_ENABLED(CONFIG_NVME_TCP))
		sock_release(socket);
}
