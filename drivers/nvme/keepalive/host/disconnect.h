/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_DISCONNECT_H
#define NKA_HOST_DISCONNECT_H

#include <linux/types.h>

struct nka_link;
struct request;

/**
 * struct nka_sever - what has been done to end the open association
 * @begun: the driver has asked for it
 * @aborted: a timeout has been set off
 * @barred: no more commands are sent
 * @bar_seen: the grace period after which no submitter can have missed the bar
 */
struct nka_sever {
	bool begun;
	bool aborted;
	bool barred;
	unsigned long bar_seen;
};

/* For the driver. May sleep. */
bool nka_link_sever(struct nka_link *link, u32 association, bool force);

/* For the bridge */
void nka_sever_reset(struct nka_link *link);
bool nka_sever_begun(struct nka_link *link);
bool nka_sever_barred(struct nka_link *link);
bool nka_sever_aborted(struct nka_link *link);
bool nka_link_any_io(struct nka_link *link, bool (*matches)(struct request *rq));
void nka_await_own_commands(struct nka_link *link);
void nka_await_stragglers(struct nka_link *link);

#endif
