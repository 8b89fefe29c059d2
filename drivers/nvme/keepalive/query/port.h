/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The interface of port.c, which sends questions to a target's TCP port.
 *
 * A question is one Connect command of a target query, sent on a TCP connection of its own. The
 * Connect is meant to fail, and its status shows whether the target has a given controller.
 */
#ifndef NKA_QUERY_PORT_H
#define NKA_QUERY_PORT_H

#include <linux/ktime.h>
#include <linux/list.h>

#include "host/sockets.h"
#include "protocol/query_pdu.h"

struct nka_port;
struct nka_question;

/**
 * enum nka_urgency - the priority of a question at its port, highest first
 * @NKA_URGENCY_FOLLOW_UP: a question that is queued as soon as the previous question has been
 *	answered, because the previous answer is not enough by itself; see "sequence" in the DOC
 *	block of protocol/query_rules.c
 * @NKA_URGENCY_CONFIRMED: asks about an impacted controller that has just confirmed a reset, to
 *	check that the controller has really stopped. The recovery wait allows only
 *	NKA_ANSWER_TIMEOUT_MS for the answer.
 * @NKA_URGENCY_LOSS: asks about an impacted (lost) controller. Only these questions wait for the
 *	port's rate limit.
 * @NKA_URGENCY_TEST: tests the port while the controller is healthy
 * @NKA_URGENCY_COUNT: the number of priorities
 */
enum nka_urgency {
	NKA_URGENCY_FOLLOW_UP,
	NKA_URGENCY_CONFIRMED,
	NKA_URGENCY_LOSS,
	NKA_URGENCY_TEST,
	NKA_URGENCY_COUNT
};

/**
 * struct nka_question_ops - the callbacks from a port to the owner of a question
 * @prepare: fills in the TCP path and the Connect command, or returns false to drop the question.
 *	It is called before the TCP connection is opened. If the connection opens, it is called
 *	again just before the Connect is sent.
 * @answered: handles the response, which is NKA_ANSWER_NONE if none came. The question is no longer
 *	pending, and may be queued again. Returns true if the question counts against the port's
 *	rate limit. A question counts if it was asked after a loss, and the answer only prolonged
 *	the wait or was of no use.
 *
 * Both callbacks run in the port's work item, under nka_lock.
 */
struct nka_question_ops {
	bool (*prepare)(struct nka_question *question, struct nka_tcp_path *path,
			struct nka_connect *connect);
	bool (*answered)(struct nka_question *question, struct nka_response response,
			 ktime_t sent_at);
};

/**
 * struct nka_question - a question that can be queued at a port
 * @ops: the owner's callbacks. The owner sets this field, and zeroes the others, before first use.
 * @port: the port while the question is pending, that is, queued or being asked; otherwise NULL
 * @node: entry in one of the port's queues, until the port begins to ask the question
 */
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

struct nka_port *nka_port_get(struct net *net, const struct nka_tcp_port *address);
int nka_ports_init(void);
void nka_ports_exit(void);

#endif
