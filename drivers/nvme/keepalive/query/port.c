// SPDX-License-Identifier: GPL-2.0
/*
 * Puts questions to a target's port, one at a time and at a limited rate.
 *
 * Each port has a work item that sleeps on the connection, so a silent port delays no other.
 * Whoever cancels a question does not wait for it: the work item finishes the exchange,
 * drops the response, and frees the port if it has no more users. nka_lock guards the rest.
 */
#include <linux/hashtable.h>
#include <linux/jhash.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/wait_bit.h>
#include <net/net_namespace.h>

#include "ctrl/ctrl.h"
#include "host/query_socket.h"
#include "port.h"
#include "protocol/query_rules.h"

/**
 * struct nka_port - one TCP port of a target, as reached from one network namespace
 * @node: in the table of ports
 * @address: its key there
 * @net: the namespace, with a reference
 * @users: associations that use the port, and pending questions
 * @queues: questions that have not been begun, by &enum nka_urgency
 * @pending: how many those are, with @current_question
 * @current_question: the question that is being asked, unless it has been cancelled
 * @free_at: when the rate limit allows the next question about a lost controller
 * @work: asks one question each time that it runs
 * @pdu: the work item's buffer
 */
struct nka_port {
	struct hlist_node node;
	struct nka_tcp_port address;
	struct net *net;
	unsigned int users;
	struct list_head queues[NKA_URGENCY_COUNT];
	unsigned int pending;
	struct nka_question *current_question;
	ktime_t free_at;
	struct delayed_work work;
	u8 pdu[NKA_CONNECT_PDU_BYTES];
};

static DEFINE_HASHTABLE(ports, 6);
static atomic_t nr_ports;
static struct workqueue_struct *port_wq;

/* The queue that is next to be served, or NULL. */
static struct list_head *next_queue(struct nka_port *port, ktime_t now)
{
	enum nka_urgency urgency;

	for (urgency = 0; urgency < NKA_URGENCY_COUNT; urgency++)
		if (!list_empty(&port->queues[urgency]) &&
		    (urgency != NKA_URGENCY_LOSS || now >= port->free_at))
			return &port->queues[urgency];
	return NULL;
}

static void schedule_port(struct nka_port *port)
{
	ktime_t now = ktime_get();

	if (!port->users || next_queue(port, now))
		mod_delayed_work(port_wq, &port->work, 0);
	else if (!list_empty(&port->queues[NKA_URGENCY_LOSS]))
		queue_delayed_work(port_wq, &port->work, nsecs_to_jiffies(port->free_at - now) + 1);
}

void nka_port_put(struct nka_port *port)
{
	lockdep_assert_held(&nka_lock);
	if (port && !--port->users)
		schedule_port(port);
}

void nka_port_queue(struct nka_port *port, struct nka_question *question, enum nka_urgency urgency)
{
	lockdep_assert_held(&nka_lock);
	question->port = port;
	port->users++;
	port->pending++;
	list_add_tail(&question->node, &port->queues[urgency]);
	schedule_port(port);
}

/* Neither of its callbacks is called afterwards. Does nothing unless it is pending. */
void nka_question_cancel(struct nka_question *question)
{
	struct nka_port *port = question->port;

	lockdep_assert_held(&nka_lock);
	if (!port)
		return;
	if (port->current_question == question)
		port->current_question = NULL;
	else
		list_del(&question->node);
	question->port = NULL;
	port->pending--;
	nka_port_put(port);
}

/* How long a question about a lost controller may have to wait for its turn. */
ktime_t nka_port_backlog(const struct nka_port *port)
{
	return nka_port_delay(port->pending);
}

/* Returns the length of the Connect in port->pdu, or 0 if there is nothing to ask. */
static size_t prepare_question(struct nka_port *port, struct nka_tcp_path *path, u8 *digests)
{
	struct nka_question *question = port->current_question;
	struct nka_connect connect;

	if (!question)
		return 0;
	if (!question->ops->prepare(question, path, &connect)) {
		nka_question_cancel(question);
		return 0;
	}
	*digests = connect.digests;
	return nka_encode_connect(port->pdu, &connect);
}

static bool begin_question(struct nka_port *port, struct nka_tcp_path *path, u8 *digests)
{
	struct list_head *queue;

	guard(nka)();
	queue = next_queue(port, ktime_get());
	if (!queue)
		return false;
	port->current_question = list_first_entry(queue, struct nka_question, node);
	list_del(&port->current_question->node);
	return prepare_question(port, path, digests);
}

static void finish_question(struct nka_port *port, struct nka_response response, ktime_t sent_at)
{
	struct nka_question *question;

	guard(nka)();
	question = port->current_question;
	if (!question)
		return;
	nka_question_cancel(question);
	if (question->ops->answered(question, response, sent_at))
		port->free_at = nka_port_charge(port->free_at, ktime_get());
}

static void ask_question(struct nka_port *port)
{
	struct nka_response response = { NKA_ANSWER_NONE };
	ktime_t sent_at = ktime_get();
	struct nka_tcp_path path;
	struct socket *socket;
	size_t bytes;
	u8 digests;

	if (!begin_question(port, &path, &digests))
		return;
	socket = nka_query_socket_open(port->net, &path, digests);
	/* That can have taken long, and a test must not reach a controller that drains. */
	bytes = socket ? nka_locked(prepare_question(port, &path, &digests)) : 0;
	if (bytes)
		response = nka_query_socket_ask(socket, port->pdu, bytes, digests);
	/* Before the close, which ends an association that the connection has joined. */
	finish_question(port, response, sent_at);
	if (socket)
		nka_query_socket_close(socket);
}

/* Returns whether the port is now the caller's to free. */
static bool retire_or_schedule(struct nka_port *port)
{
	guard(nka)();

	if (port->users) {
		schedule_port(port);
		return false;
	}
	hash_del(&port->node);
	cancel_delayed_work(&port->work);
	return true;
}

static void nka_port_work(struct work_struct *work)
{
	struct nka_port *port = container_of(to_delayed_work(work), struct nka_port, work);
	/* The write that waits for the answer may be the one that reclaim is waiting for. */
	unsigned int noio = memalloc_noio_save();

	ask_question(port);
	memalloc_noio_restore(noio);
	if (!retire_or_schedule(port))
		return;
	put_net(port->net);
	kfree(port);
	if (atomic_dec_and_test(&nr_ports))
		wake_up_var(&nr_ports);
}

static struct nka_port *find_or_add_port(struct nka_port *new)
{
	u32 key = jhash(&new->address, sizeof(new->address), 0);
	struct nka_port *port;

	guard(nka)();
	hash_for_each_possible(ports, port, node, key) {
		if (!memcmp(&port->address, &new->address, sizeof(port->address))) {
			port->users++;
			return port;
		}
	}
	get_net(new->net);
	hash_add(ports, &new->node, key);
	atomic_inc(&nr_ports);
	return new;
}

/* NULL for want of memory. The caller has a reference to @net. */
struct nka_port *nka_port_get(struct net *net, const struct nka_tcp_port *address)
{
	struct nka_port *port, *new = kzalloc(sizeof(*new), GFP_NOIO);
	enum nka_urgency urgency;

	if (!new)
		return NULL;
	new->address = *address;
	new->net = net;
	new->users = 1;
	for (urgency = 0; urgency < NKA_URGENCY_COUNT; urgency++)
		INIT_LIST_HEAD(&new->queues[urgency]);
	INIT_DELAYED_WORK(&new->work, nka_port_work);

	port = find_or_add_port(new);
	if (port != new)
		kfree(new);
	return port;
}

int nka_ports_init(void)
{
	port_wq = alloc_workqueue("nvme-keepalive-query", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	return port_wq ? 0 : -ENOMEM;
}

/* Once no port has a user. Waits up to admin_timeout for the questions that have been sent. */
void nka_ports_exit(void)
{
	/* In steps, so that a long wait does not look like a hung task. */
	while (!wait_var_event_timeout(&nr_ports, !atomic_read(&nr_ports), HZ))
		;
	destroy_workqueue(port_wq);
}
