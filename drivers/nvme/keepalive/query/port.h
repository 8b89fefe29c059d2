/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_QUERY_PORT_H
#define NKA_QUERY_PORT_H

#include <linux/ktime.h>
#include <linux/list.h>

#include "host/sockets.h"
#include "protocol/query_pdu.h"

struct nka_port;
struct nka_question;

/* Which questions a port takes first */
enum nka_urgency {
	NKA_URGENCY_FOLLOW_UP,	/* belongs with the question that was just answered */
	NKA_URGENCY_CONFIRMED,	/* after a confirmed reset, which waits only a second */
	NKA_URGENCY_LOSS,	/* as far as the port's rate limit allows */
	NKA_URGENCY_TEST,
	NKA_URGENCY_COUNT
};

/**
 * struct nka_question_ops - how a port deals with whoever has queued a question
 * @prepare: fills in the path and the Connect, or returns false to drop the question. It is
 *	called before the port is connected to, and again just before the Connect is sent.
 * @answered: takes the response, and returns whether the question was asked in vain.
 *	The question is no longer pending, and may be queued again.
 *
 * Both run under nka_lock.
 */
struct nka_question_ops {
	bool (*prepare)(struct nka_question *question, struct nka_tcp_path *path,
			struct nka_connect *connect);
	bool (*answered)(struct nka_question *question, struct nka_response response,
			 ktime_t sent_at);
};

/* Pending for as long as it has a port. All zeroes but @ops is the initial state. */
struct nka_question {
	const struct nka_question_ops *ops;
	struct nka_port *port;
	struct list_head node;
};

void nka_port_put(struct nka_port *port);
void nka_port_queue(struct nka_port *port, struct nka_question *question,
		    enum nka_urgency urgency);
void nka_question_cancel(struct nka_question *question);
ktime_t nka_port_backlog(const struct nka_port *port);

/* Without the lock; all may sleep. */
struct nka_port *nka_port_get(struct net *net, const struct nka_tcp_port *address);
int nka_ports_init(void);
void nka_ports_exit(void);

#endif
