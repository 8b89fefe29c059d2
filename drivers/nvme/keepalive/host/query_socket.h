/* SPDX-License-Identifier: GPL-2.0 */
/* The TCP connection over which a target query sends one Connect command. */
#ifndef NKA_HOST_QUERY_SOCKET_H
#define NKA_HOST_QUERY_SOCKET_H

#include "protocol/query_pdu.h"

struct net;
struct nka_tcp_path;
struct socket;

struct socket *nka_query_socket_open(struct net *net, const struct nka_tcp_path *path, u8 digests);
struct nka_response nka_query_socket_ask(struct socket *socket, u8 *pdu, size_t bytes, u8 digests);
void nka_query_socket_close(struct socket *socket);

#endif
