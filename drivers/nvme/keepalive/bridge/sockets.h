/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_SOCKETS_H
#define NKA_BRIDGE_SOCKETS_H

#include <linux/types.h>

struct nka_sockets;
struct request_queue;

/* All but the last may sleep. */
struct nka_sockets *nka_sockets_alloc(void);
int nka_sockets_add(struct nka_sockets *sockets, struct request_queue *q, unsigned int index);
bool nka_sockets_close(struct nka_sockets *sockets);
void nka_sockets_free(struct nka_sockets *sockets);
void nka_sockets_expect(struct nka_sockets *sockets, unsigned int count);
u32 nka_sockets_source(struct nka_sockets *sockets);
bool nka_sockets_all_found(const struct nka_sockets *sockets);

#endif
