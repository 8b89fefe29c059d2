// SPDX-License-Identifier: GPL-2.0
/*
 * The TCP connection over which a target query (see query/) sends one Connect command.
 *
 * Older Linux targets mishandle two things. The first is a second Connect on the same connection,
 * so each connection carries only one Connect. The second is a close while the target is working on
 * a protocol data unit (PDU). So after sending a PDU, the host does not close until the answer has
 * come or nvme-core's admin_timeout has passed.
 */
#include <linux/tcp.h>
#include <net/sock.h>

#include "compat.h"
#include "query_socket.h"
#include "sockets.h"

/*
 * The time allowed for the TCP handshake. It is safe to give up this soon, because until the
 * handshake is over the target has no PDU to work on.
 */
#define HANDSHAKE_MS	250
/*
 * The longest that one receive call waits. A socket's timeout runs on the timer wheel, where it can
 * expire up to an eighth late, so a long wait is made of short steps.
 */
#define RECEIVE_STEP_MS	200U

union tcp_address {
	struct sockaddr_in v4;
	struct sockaddr_in6 v6;
};

static int fill_address(union tcp_address *address, const struct nka_tcp_path *path,
			const struct in6_addr *ip, __be16 port)
{
	if (path->port.family == AF_INET) {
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

/*
 * Binds @socket to the source address and interface in @path, and connects it to the target's port.
 * The casts to void * are there because the address parameter of kernel_bind() and kernel_connect()
 * differs in type between kernels.
 */
static int bind_and_connect(struct socket *socket, const struct nka_tcp_path *path)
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

/*
 * Sends the first @bytes of @pdu, then receives up to @wanted bytes of the answer into the same
 * buffer. Returns the number of bytes received, which is less than @wanted after an error, a close
 * by the target, or the expiry of admin_timeout.
 */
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

/*
 * Sends the ICReq that opens an NVMe/TCP connection, and waits for the ICResp. Returns true if a
 * valid ICResp came back.
 */
static bool initialize_connection(struct socket *socket, u8 digests)
{
	u8 pdu[NKA_IC_PDU_BYTES];
	size_t received;

	nka_encode_icreq(pdu, digests);
	received = exchange_pdus(socket, pdu, sizeof(pdu), sizeof(pdu));
	return nka_icresp_is_valid(pdu, received, digests);
}

/**
 * nka_query_socket_open() - open an NVMe/TCP connection that is ready for a Connect command
 * @net: the network namespace
 * @path: the target's port, and the source address and interface to use
 * @digests: the digests to ask for, a mask of NKA_HEADER_DIGEST and NKA_DATA_DIGEST
 *
 * Context: Sleeps. The caller must keep allocations from starting I/O, as memalloc_noio_save()
 *	does.
 * Return: the socket, or NULL after any failure.
 */
struct socket *nka_query_socket_open(struct net *net, const struct nka_tcp_path *path, u8 digests)
{
	struct socket *socket;

	if (!IS_ENABLED(CONFIG_NVME_TCP) ||
	    sock_create_kern(net, path->port.family, SOCK_STREAM, IPPROTO_TCP, &socket))
		return NULL;
	socket->sk->sk_allocation = GFP_NOIO;
	socket->sk->sk_sndtimeo = msecs_to_jiffies(HANDSHAKE_MS);
	tcp_sock_set_nodelay(socket->sk);
	/*
	 * Make the close reset the connection. Nothing is then retransmitted afterwards, and no
	 * closing socket stays behind that could outlive @net.
	 */
	sock_no_linger(socket->sk);
	if (!bind_and_connect(socket, path) && initialize_connection(socket, digests))
		return socket;
	sock_release(socket);
	return NULL;
}

/**
 * nka_query_socket_ask() - send a Connect command and wait for the response
 * @socket: from nka_query_socket_open(), and not yet used for a Connect
 * @pdu: the encoded command; the response overwrites it
 * @bytes: the length of the command
 * @digests: as given to nka_query_socket_open()
 *
 * Context: Sleeps. The caller must keep allocations from starting I/O.
 * Return: the result of nka_decode_response() for the bytes that arrived, which may be none.
 */
struct nka_response nka_query_socket_ask(struct socket *socket, u8 *pdu, size_t bytes, u8 digests)
{
	size_t received = 0;

	if (IS_ENABLED(CONFIG_NVME_TCP))
		received = exchange_pdus(socket, pdu, bytes, nka_response_bytes(digests));
	return nka_decode_response(pdu, received, digests);
}

/**
 * nka_query_socket_close() - reset the connection and free its socket
 * @socket: from nka_query_socket_open()
 *
 * Context: May sleep. The caller must keep allocations from starting I/O.
 */
void nka_query_socket_close(struct socket *socket)
{
	if (IS_ENABLED(CONFIG_NVME_TCP))
		sock_release(socket);
}
