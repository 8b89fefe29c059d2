// SPDX-License-Identifier: GPL-2.0
/* Sends questions to a target's TCP port, one at a time and at a limited rate. */

/**
 * DOC: Ports
 *
 * With target_query set, the module asks the target whether it still has a controller. Each
 * question (see port.h) needs a TCP connection of its own, can take as long as admin_timeout, and
 * leaves a line in the target's log. Hundreds of associations can share one port of the target, and
 * all can be lost at once. So those associations share one &struct nka_port. Its work item asks one
 * question at a time, and limits the rate of questions about impacted (lost) controllers.
 *
 * Each port has its own work item, which sleeps on the connection. A port that does not answer
 * therefore delays no other port. The usual sequence is:
 *
 * 1. nka_port_queue() puts the question in the queue for its &enum nka_urgency.
 * 2. The work item takes the most urgent question, and calls its prepare() callback.
 * 3. The work item connects, calls prepare() again, sends the Connect and waits for the response.
 * 4. The work item calls the answered() callback, and closes the connection.
 *
 * nka_question_cancel() and nka_port_put() never wait for the work item. If the Connect of a
 * cancelled question has been sent, the work item finishes the exchange and drops the response. The
 * work item also frees the port once the port has no users.
 *
 * nka_lock protects the table of ports, and each port's queues, counts and current question. The
 * work item drops the lock for all socket operations.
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
 * @node: in the hash table of ports
 * @address: the port's address, which is the key in that table
 * @net: the network namespace, to which the port holds a reference
 * @users: the reference count: one for each nka_port_get(), and one for each pending question
 * @queues: the questions that wait for their turn, by &enum nka_urgency
 * @pending: the number of questions in @queues, plus one if @current_question is set
 * @current_question: the question that is being asked; NULL if there is none or it was cancelled
 * @free_at: when the rate limit next allows a question of NKA_URGENCY_LOSS
 * @work: asks one question each time that it runs
 * @pdu: the buffer for the Connect and its response; only @work uses it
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

/*
 * Returns the most urgent queue from which a question may be asked now, or NULL. The queue for
 * NKA_URGENCY_LOSS is skipped while the rate limit holds its questions back.
 */
static struct list_head *next_queue(struct nka_port *port, ktime_t now)
{
	enum nka_urgency urgency;

	for (urgency = 0; urgency < NKA_URGENCY_COUNT; urgency++)
		if (!list_empty(&port->queues[urgency]) &&
		    (urgency != NKA_URGENCY_LOSS || now >= port->free_at))
			return &port->queues[urgency];
	return NULL;
}

/*
 * Runs the port's work item at once if a question can be asked or the port has to be freed. If only
 * the rate limit holds a question back, runs the work item when the limit allows.
 */
static void schedule_port(struct nka_port *port)
{
	ktime_t now = ktime_get();

	if (!port->users || next_queue(port, now))
		mod_delayed_work(port_wq, &port->work, 0);
	else if (!list_empty(&port->queues[NKA_URGENCY_LOSS]))
		queue_delayed_work(port_wq, &port->work, nsecs_to_jiffies(port->free_at - now) + 1);
}

/* Drops a reference to @port, which may be NULL. The work item frees a port that has no users. */
void nka_port_put(struct nka_port *port)
{
	lockdep_assert_held(&nka_lock);
	if (port && !--port->users)
		schedule_port(port);
}

/* Queues @question, which must not be pending already. A pending question keeps @port alive. */
void nka_port_queue(struct nka_port *port, struct nka_question *question, enum nka_urgency urgency)
{
	lockdep_assert_held(&nka_lock);
	question->port = port;
	port->users++;
	port->pending++;
	list_add_tail(&question->node, &port->queues[urgency]);
	schedule_port(port);
}

/*
 * Takes @question off its port, if it is pending. None of its callbacks is called afterwards, so
 * the caller may free the question at once, even if its Connect is still in flight.
 */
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

/*
 * Returns how long a new question about an impacted controller may have to wait for its turn at
 * @port. That is the time that the port needs, at its limited rate, for the questions that are
 * pending now.
 */
ktime_t nka_port_backlog(const struct nka_port *port)
{
	return nka_port_delay(port->pending);
}

/*
 * Calls the current question's prepare() callback, which fills in @path and describes the Connect
 * command. Then encodes that command in port->pdu, and sets @digests. Returns the PDU's length, or
 * 0 if the question has been cancelled or if prepare() drops the question. The caller holds
 * nka_lock.
 */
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

/*
 * Takes the most urgent question off its queue, makes it port->current_question, and prepares its
 * Connect command. Returns false if no question may be asked now, or if the question's prepare()
 * callback drops the question.
 */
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

/*
 * Ends the current question, and passes @response to its answered() callback. If the callback
 * returns true, counts the question against the port's rate limit. Does nothing if the question has
 * been cancelled.
 */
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
	/*
	 * Connecting can take long, so check again that the question may still be asked. In
	 * particular, a test question must be dropped if its controller has been lost meanwhile.
	 * The target may be tearing that controller down, and a question about such a controller
	 * can crash SPDK before 24.05.
	 */
	bytes = socket ? nka_locked(prepare_question(port, &path, &digests)) : 0;
	if (bytes)
		response = nka_query_socket_ask(socket, port->pdu, bytes, digests);
	/*
	 * Deliver the response before closing the socket. If the target has wrongly accepted the
	 * Connect, this connection is now a queue of a live association, and closing it ends that
	 * association. The module has to stop querying the target before that happens.
	 */
	finish_question(port, response, sent_at);
	if (socket)
		nka_query_socket_close(socket);
}

/*
 * If @port still has users, schedules its next question and returns false. Otherwise takes @port
 * out of the table and returns true, and the caller has to free @port.
 */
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
	/*
	 * Allocations here must not start I/O. Memory reclaim could otherwise wait for a held
	 * write, which is itself waiting for the answer to this question.
	 */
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

/*
 * If the table already has a port with the address of @new, takes a reference to that port and
 * returns it. Otherwise adds @new to the table and returns @new.
 */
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

/**
 * nka_port_get() - find or create the port with a given address, and take a reference to it
 * @net: the network namespace of @address, to which the caller holds a reference
 * @address: the target's TCP port
 *
 * Context: Process context, without nka_lock. May sleep.
 * Return: the port, to be released with nka_port_put(); or NULL if there is no memory.
 */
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

/**
 * nka_ports_init() - create the workqueue on which the ports ask their questions
 *
 * Context: Module load. May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_ports_init(void)
{
	port_wq = alloc_workqueue("nvme-keepalive-query", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	return port_wq ? 0 : -ENOMEM;
}

/**
 * nka_ports_exit() - wait until every port has been freed, and destroy their workqueue
 *
 * Every reference to a port must have been dropped. Even so, this function can take up to
 * admin_timeout, because a port that has sent a question is not freed until the response comes or
 * times out.
 *
 * Context: Module unload or a failed load, without nka_lock. Sleeps.
 */
void nka_ports_exit(void)
{
	/* Wake up every second, so that the hung task detector does not report a long wait. */
	while (!wait_var_event_timeout(&nr_ports, !atomic_read(&nr_ports), HZ))
		;
	destroy_workqueue(port_wq);
}
