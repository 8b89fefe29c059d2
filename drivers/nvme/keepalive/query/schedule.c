// SPDX-License-Identifier: GPL-2.0
/* Runs the target query: chooses which port to ask about a controller, and when. */

/**
 * DOC: Scheduling a target query
 *
 * Linux's target and SPDK free a controller only after its last command has completed. With
 * target_query set, the module asks the target whether it still has an impacted (lost) controller.
 * The answer "gone" ends the recovery wait, and "exists" prolongs it. port.h says what a question
 * is. protocol/query_rules.c decides what each answer proves.
 *
 * A machine that has never heard of the controller says "gone" too. So a port is trusted only after
 * a *test*, in which it has said "exists" while the controller was healthy. A *refusal* is a reason
 * not to query at all, such as TLS or a wrong answer.
 *
 * In query/, a *path* is a pair of host and target addresses, not a controller as in hold/. An
 * association's *own path* is the path over which that association is connected, and its *own port*
 * is the target's end of that path. The own path is often the path that has failed, so other paths
 * are used too. A *survivor* is a healthy association that lends its path for questions about other
 * controllers. nka_subsys.survivors[] has one survivor for each of up to NKA_SURVIVORS paths.
 *
 * 1. Once an association is live, nka_query_create() allocates its &struct nka_query.
 * 2. While the association is healthy, run_port_tests() tests the association's own port. That
 *    function then offers the association as a survivor, and tests the port of each other survivor.
 * 3. After a loss, run_loss_questions() asks one trusted port at a time, until the wait is over. If
 *    that port gives no answer, all the other trusted ports are asked.
 * 4. nka_query_run() frees the state once the association has ended and has no wait.
 *
 * A wait can also end without a question, if the target gives the impacted controller's ID (CNTLID)
 * to a new association; see end_if_cntlid_reused().
 *
 * While an association of the subsystem is connecting, another machine could be giving that
 * association the very CNTLID that a question names. Most answers are then discarded, and the
 * questions are repeated when no association is connecting.
 *
 * Everything here runs under nka_lock, except for nka_query_create(), which may sleep.
 */
#include <linux/slab.h>
#include <net/net_namespace.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/ctrl_info.h"
#include "question.h"
#include "schedule.h"

#define CREATE_RETRY_MS	1000

static const char *const refusal_texts[NKA_REFUSAL_COUNT] = {
	[NKA_REFUSAL_NO_ANSWER] = "its port has not answered the test",
	[NKA_REFUSAL_TLS] = "the connection uses TLS",
	[NKA_REFUSAL_NO_SOCKET] = "the module cannot find its sockets",
	[NKA_REFUSAL_OTHER_NQN] =
		"it is a discovery controller, or was connected to by another NQN",
	[NKA_REFUSAL_OLD_SPDK] =
		"its firmware revision reads as SPDK before 24.05, which can crash",
	[NKA_REFUSAL_WRONG_ANSWER] =
		"its port does not tell a healthy controller from an unused one",
	[NKA_REFUSAL_HEALTHY_DENIED] = "its port denies the controller, which seems healthy",
	[NKA_REFUSAL_SURVIVOR_DENIED] = "a survivor's port no longer has the survivor",
	[NKA_REFUSAL_UNKNOWN_SPDK] =
		"the target answers as SPDK does, and is not known to be 24.05 or later",
	[NKA_REFUSAL_ACCEPTED] = "the target accepted a Connect that it has to refuse",
	[NKA_REFUSAL_TWO_MACHINES] =
		"its ports disagree, so more than one machine serves the subsystem",
};

/*
 * Logs why the target cannot be queried. If @refusal is NKA_REFUSAL_NONE, logs that the target can
 * be queried again.
 *
 * Two checks avoid repeated lines. ctrl->query_refusal is the reason that was last logged for the
 * controller, so a reconnect does not log the same reason again. query->reported is the reason that
 * this association last passed in. Without query->reported, a lost association and its successor
 * could have different reasons, and would then log them in turn throughout the wait.
 */
static void log_refusal(struct nka_assoc *assoc, enum nka_refusal refusal)
{
	bool outlived = nka_wait_outlived(&assoc->fsm.wait);
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (assoc->query->reported == refusal)
		return;
	assoc->query->reported = refusal;
	if (ctrl->query_refusal == refusal)
		return;
	ctrl->query_refusal = refusal;
	if (refusal)
		nka_printk(ctrl, KERN_WARNING, "cannot query the target: %s; %s",
			   refusal_texts[refusal],
			   outlived ? "waiting until the limit" : "going by the timed wait");
	else
		nka_printk(ctrl, KERN_INFO, "the target can now be queried");
}

/**
 * nka_query_needs_creating() - check whether nka_query_create() has to be called
 * @assoc: a controller's newest association, or NULL
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if @assoc has no query state yet, and is ready for it: the settings ask for target
 * queries, @assoc is healthy and has joined its subsystem, and its Identify data has been accepted.
 */
bool nka_query_needs_creating(struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	return assoc && !assoc->query && nka_query_wanted(assoc->ctrl) &&
	       nka_assoc_healthy(assoc) && assoc->member.subsys && assoc->params.identified;
}

/*
 * Returns why no question at all may be sent for @assoc, not even a test; or NKA_REFUSAL_NONE. This
 * covers only the reasons that are known without asking the target.
 */
static enum nka_refusal refusal_before_test(struct nka_assoc *assoc)
{
	if (!nka_sockets_all_found(assoc->sockets))
		return NKA_REFUSAL_NO_SOCKET;
	if (nka_sockets_use_tls(assoc->sockets))
		return NKA_REFUSAL_TLS;
	if (assoc->member.subsys != assoc->ctrl->subsys_in_connect)
		return NKA_REFUSAL_OTHER_NQN;
	if (nka_release_is_old_spdk(assoc->params.id_ctrl.release))
		return NKA_REFUSAL_OLD_SPDK;
	return NKA_REFUSAL_NONE;
}

static struct nka_port *get_own_port(struct nka_assoc *assoc)
{
	struct net *net = nka_sockets_get_net(assoc->sockets);
	struct nka_port *port;

	if (!net)
		return NULL;
	port = nka_port_get(net, &nka_sockets_path(assoc->sockets)->port);
	put_net(net);
	return port;
}

/**
 * nka_query_create() - allocate an association's query state, and find the port it is connected to
 * @assoc: an association for which nka_query_needs_creating() has returned true
 *
 * If this fails, assoc->query stays NULL, and nka_query_run() has the work item try again within
 * CREATE_RETRY_MS.
 *
 * Context: The work item of @assoc's controller, without nka_lock. May sleep.
 */
void nka_query_create(struct nka_assoc *assoc)
{
	struct nka_query *query = kzalloc(sizeof(*query), GFP_NOIO);
	struct nka_query_path *path;

	if (!query)
		return;
	query->assoc = assoc;
	query->reported = NKA_REFUSAL_COUNT;
	query->refusal = nka_locked(refusal_before_test(assoc));
	query->port = query->refusal ? NULL : get_own_port(assoc);
	if (!query->refusal && !query->port) {
		kfree(query);
		return;
	}
	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++) {
		path->query = query;
		path->question.ops = &nka_question_ops;
	}
	path = &query->paths[NKA_OWN_PATH];
	path->address = *nka_sockets_path(assoc->sockets);
	path->state = NKA_QUERY_TEST_EXISTS;

	guard(nka)();
	if (assoc->ctrl->shadow) {
		query->host_id = *nka_shadow_host_id(assoc->ctrl->shadow);
		query->digests = nka_shadow_digests(assoc->ctrl->shadow);
	}
	assoc->query = query;
	nka_ctrl_kick(assoc->ctrl);
}

/*
 * Adds @assoc to, or removes it from, the list of associations whose questions have to wait until
 * no association of the subsystem is connecting. When the last Connect ends, only the first
 * association on the list has its work item queued. Each association that leaves the list then
 * queues the work item of the next. That avoids a walk over the whole list under nka_lock.
 */
static void set_awaits_connect(struct nka_assoc *assoc, bool awaits)
{
	if (nka_set_role(assoc, NKA_ROLE_AWAITS_CONNECT, awaits) && !awaits)
		nka_subsys_wake_after_connect(assoc->member.subsys);
}

/*
 * Sets wait.queried, which says that the target will be asked about the controller. With that flag,
 * a wait does not end as soon as the controller confirms a reset, but leaves time for the target's
 * answer.
 *
 * The flag is never cleared during a wait. Otherwise, turning target_query off or finding that the
 * target cannot be queried would shorten a wait that has begun.
 */
static void set_queried(struct nka_assoc_fsm *fsm, bool queried)
{
	if (queried || !nka_fsm_waiting(fsm))
		fsm->wait.queried = queried;
}

/**
 * nka_query_free() - cancel an association's questions and free its query state
 * @assoc: the association; nothing is done if it has no query state
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_query_free(struct nka_assoc *assoc)
{
	struct nka_query *query = assoc->query;
	struct nka_query_path *path;

	lockdep_assert_held(&nka_lock);
	if (!query)
		return;
	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		nka_question_cancel(&path->question);
	nka_port_put(query->port);
	set_awaits_connect(assoc, false);
	set_queried(&assoc->fsm, false);
	assoc->query = NULL;
	kfree(query);
}

/*
 * Returns the entry of subsys->survivors[] that @assoc can take, or NULL. An entry is vacant if it
 * names no association that can still serve as a survivor. If an entry has the same addresses as
 * @assoc, only that entry can be taken, and only if it is vacant. Otherwise any vacant entry can be
 * taken.
 */
static struct nka_survivor *survivor_entry(struct nka_assoc *assoc)
{
	const struct nka_tcp_path *address = nka_sockets_path(assoc->sockets);
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_survivor *entry, *vacant = NULL;

	for (entry = subsys->survivors; entry < subsys->survivors + NKA_SURVIVORS; entry++) {
		bool taken = nka_find_survivor(subsys, entry->assoc);

		if (nka_tcp_paths_equal(&entry->address, address))
			return taken ? NULL : entry;
		/*
		 * Prefer an entry that has never been used. A used entry then keeps its addresses.
		 * The connection over those addresses may be down only for now, and the association
		 * that reconnects over them can take the same entry again.
		 */
		if (!taken && (!vacant || (vacant->assoc.id && !entry->assoc.id)))
			vacant = entry;
	}
	return vacant;
}

/*
 * Records the healthy @assoc in subsys->survivors[]. If a sibling is lost later, the port of @assoc
 * can then be asked about that sibling. The array has at most one entry for each pair of host and
 * target addresses. Does nothing if survivor_entry() finds no entry for @assoc. Otherwise every
 * other association of the subsystem now has to test the port of @assoc. The associations that are
 * in the array are kicked here, and so begin the test at once. The rest begin when their work items
 * next run.
 */
static void register_as_survivor(struct nka_assoc *assoc)
{
	struct nka_survivor *entry = survivor_entry(assoc);
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_assoc *other;

	if (!entry)
		return;
	entry->address = *nka_sockets_path(assoc->sockets);
	entry->assoc = (struct nka_assoc_ref) { assoc->id, assoc->member.cntlid };
	for (entry = subsys->survivors; entry < subsys->survivors + NKA_SURVIVORS; entry++) {
		other = nka_find_survivor(subsys, entry->assoc);
		if (other && other != assoc)
			nka_ctrl_kick(other->ctrl);
	}
}

/*
 * If @entry names another survivor than @path does, copies the new survivor and its addresses to
 * @path, and restarts the test of the port. The test is needed even if the addresses are the same,
 * because the new survivor may have connected to another machine.
 */
static void sync_path_with_survivor(struct nka_query_path *path, const struct nka_survivor *entry)
{
	if (path->survivor.id == entry->assoc.id)
		return;
	nka_question_cancel(&path->question);
	path->passed &= nka_tcp_paths_equal(&path->address, &entry->address);
	path->repeating = false;
	path->address = entry->address;
	path->survivor = entry->assoc;
	path->retry = (struct nka_backoff) {};
	/*
	 * If the survivor has the same addresses as the association that is being asked about,
	 * leave @path unused. paths[NKA_OWN_PATH] already covers those addresses.
	 */
	if (nka_tcp_paths_equal(&entry->address, &path->query->paths[NKA_OWN_PATH].address))
		path->state = NKA_QUERY_DISTRUSTED;
	else
		path->state = NKA_QUERY_TEST_EXISTS;
}

/*
 * Returns whether @query has to wait until no association of the subsystem is connecting. That is
 * so if a Connect has caused a question or its answer to be discarded, and some association is
 * still connecting.
 */
static bool held_up_by_connect(struct nka_query *query)
{
	return query->discarded && query->assoc->member.subsys->connecting;
}

/*
 * Runs the test of the port of @path, which checks that the port knows the healthy controller. If a
 * wrong answer in the subsystem has outdated a passed test, starts the test again. Then queues the
 * test's next question, if that is due. With @retry_now, the question is queued without waiting for
 * the backoff. Returns when to run again, or KTIME_MAX.
 */
static ktime_t test_path(struct nka_query_path *path, bool retry_now, ktime_t now)
{
	if (path->state == NKA_QUERY_TRUSTED && nka_test_is_outdated(path)) {
		path->repeating = true;
		path->state = NKA_QUERY_TEST_EXISTS;
		path->retry = (struct nka_backoff) {};
	}
	if (!nka_query_is_test(path->state) || path->question.port)
		return KTIME_MAX;
	if (now < path->retry.due && !retry_now)
		return path->retry.due;
	if (nka_question_queue(path, NKA_URGENCY_TEST))
		nka_backoff_sent(&path->retry, now);
	return KTIME_MAX;
}

/*
 * Tests the ports that could later be asked about a healthy association. The port to which the
 * association is connected comes first. Once that port has passed, the association is offered as a
 * survivor, and the other survivors' ports are tested. Returns when to run again, or KTIME_MAX.
 */
static ktime_t run_port_tests(struct nka_query *query, ktime_t now)
{
	struct nka_query_path *own = &query->paths[NKA_OWN_PATH];
	struct nka_assoc *assoc = query->assoc;
	bool retry_now = query->discarded;
	ktime_t next;
	int i;

	set_awaits_connect(assoc, held_up_by_connect(query));
	if (held_up_by_connect(query))
		return KTIME_MAX;
	query->discarded = false;
	next = test_path(own, retry_now, now);
	if (!nka_query_ready(query)) {
		if (own->retry.failed)
			log_refusal(assoc, NKA_REFUSAL_NO_ANSWER);
		return next;
	}

	log_refusal(assoc, NKA_REFUSAL_NONE);
	register_as_survivor(assoc);
	for (i = 0; i < NKA_SURVIVORS; i++) {
		sync_path_with_survivor(&query->paths[i], &assoc->member.subsys->survivors[i]);
		next = min(next, test_path(&query->paths[i], retry_now, now));
	}
	return next;
}

/*
 * Called when the association has been lost. Cancels each test that was being repeated, because a
 * test needs a healthy controller. Each of those ports has passed an earlier test, and goes back to
 * NKA_QUERY_TRUSTED. That earlier test still counts as outdated; see nka_test_is_outdated().
 */
static void abandon_repeated_tests(struct nka_query *query)
{
	struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++) {
		if (!path->repeating)
			continue;
		nka_question_cancel(&path->question);
		path->repeating = false;
		path->state = NKA_QUERY_TRUSTED;
	}
}

/*
 * Queues a question about the impacted controller on @path. Does nothing unless the path's port has
 * passed its test, has not been given up (path->given_up), and has no question of @path pending.
 * Returns true if a question was queued.
 */
static bool ask_about_loss(struct nka_query_path *path, ktime_t now)
{
	bool confirmed = nka_wait_checks_reset(&path->query->assoc->fsm.wait, now);

	return path->state == NKA_QUERY_TRUSTED && !path->given_up && !path->question.port &&
	       nka_question_queue(path, confirmed ? NKA_URGENCY_CONFIRMED : NKA_URGENCY_LOSS);
}

/*
 * Asks about the impacted controller on each entry of query->paths[] on which no question has been
 * queued since @since. Returns true if any question was queued.
 */
static bool ask_all_paths(struct nka_query *query, ktime_t since, ktime_t now)
{
	struct nka_query_path *path;
	bool asked = false;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->queued_at < since)
			asked |= ask_about_loss(path, now);
	return asked;
}

/*
 * Asks about the impacted controller on the first entry of query->paths[] that can take a question
 * and is not silent. (A path is silent if its last question got no usable answer.) The survivors'
 * paths are tried first, because they are known to work. The impacted controller's path comes last.
 * Returns true if a question was queued.
 */
static bool ask_best_path(struct nka_query *query, ktime_t now)
{
	struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (!path->silent && ask_about_loss(path, now))
			return true;
	/*
	 * Only silent paths are left, so ask on all of them at once. That is unlikely to flood the
	 * target's log, because a question that does not reach the target is not logged there.
	 */
	return ask_all_paths(query, KTIME_MAX, now);
}

/*
 * Returns the time by which the pending questions should have been answered, or 0 if no answer is
 * expected. No other port is asked before that time. Two kinds of pending question are left out:
 * tests, and questions on a path whose last question got no usable answer (path->silent).
 */
static ktime_t answer_expected_by(const struct nka_query *query)
{
	const struct nka_query_path *path;
	ktime_t latest = 0;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->question.port && !path->silent && !nka_query_is_test(path->state))
			latest = max(latest, ktime_add_ms(path->queued_at, NKA_QUERY_PERIOD_MS));
	return latest;
}

static bool any_path_silent(const struct nka_query *query)
{
	const struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->silent)
			return true;
	return false;
}

/*
 * Tells the kernel log, once, when the timed wait is over but an answer of "exists" keeps the
 * commands held. Returns when to run again, or KTIME_MAX.
 */
static ktime_t log_prolonged(struct nka_query *query, ktime_t now)
{
	const struct nka_wait *wait = &query->assoc->fsm.wait;
	ktime_t timed_end = nka_wait_timed_end(wait);

	if (query->logged_prolonged || wait->stopped_by || nka_wait_deadline(wait) <= timed_end)
		return KTIME_MAX;
	if (now < timed_end)
		return timed_end;
	query->logged_prolonged = true;
	nka_recovery_set_logged_end(query->assoc, nka_wait_limit(wait));
	nka_printk(query->assoc->ctrl, KERN_WARNING,
		   "the timed wait is over, but the target still had the lost controller %lld ms ago; waiting up to %lld ms more",
		   ktime_ms_delta(now, wait->exists_at), ktime_ms_delta(nka_wait_limit(wait), now));
	return KTIME_MAX;
}

/*
 * For an impacted association: queues the questions about its controller that are due. Returns when
 * to run again, or KTIME_MAX.
 */
static ktime_t run_loss_questions(struct nka_query *query, ktime_t now)
{
	struct nka_assoc *assoc = query->assoc;
	u32 katt_ms = assoc->fsm.wait.katt_ms;

	if (!query->began) {
		abandon_repeated_tests(query);
		query->began = now;
		query->asked_at = now;
		query->due = nka_query_next(now, now, katt_ms);
		query->discarded = false;
	}
	set_awaits_connect(assoc, held_up_by_connect(query));
	if (held_up_by_connect(query))
		return KTIME_MAX;
	/*
	 * Make the next question due at once in two cases. One is that a Connect has caused the
	 * last answer to be discarded. The other is that some port has failed to answer, and an
	 * association has finished connecting since the last question. The port that failed to
	 * answer may then be reachable again.
	 */
	if (query->discarded ||
	    (any_path_silent(query) && assoc->member.subsys->connect_ended_at > query->asked_at))
		query->due = min(query->due, now);
	if (query->discarded)
		query->unanswered = false;
	query->discarded = false;

	/*
	 * If the last question has failed or its answer is overdue, ask the other ports now,
	 * because the wait could run out before the next scheduled question.
	 */
	if (query->unanswered && now >= answer_expected_by(query)) {
		query->unanswered = false;
		ask_all_paths(query, query->asked_at, now);
	}
	if (now < answer_expected_by(query))
		return answer_expected_by(query);
	if (now < query->due)
		return query->due;
	/*
	 * If no question can be queued, every path that can be asked has a question pending
	 * already. No timer is needed then, because the work item runs again when a question ends.
	 */
	if (!ask_best_path(query, now))
		return KTIME_MAX;
	query->asked_at = now;
	query->unanswered = true;
	query->due = nka_query_next(query->began, now, katt_ms);
	return min(query->due, ktime_add_ms(now, NKA_QUERY_PERIOD_MS));
}

/*
 * Returns whether the target's port, when asked over the pair of addresses in @address, has shown
 * that it knows the controller of @query. The port must have passed its test, and no wrong answer
 * in the subsystem may have outdated that test.
 */
static bool passed_test_on_path(const struct nka_query *query, const struct nka_tcp_path *address)
{
	const struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->passed && !nka_test_is_outdated(path) &&
		    nka_tcp_paths_equal(&path->address, address))
			return true;
	return false;
}

/*
 * Ends the wait of @impacted if the target has given the controller ID of @impacted to @later. A
 * target reuses a controller ID only once the old controller is gone.
 *
 * The reuse is a proof only if @later is really the newer controller, and is on the same machine.
 * So three things must hold. The Connect of @later was sent after the controller of @impacted last
 * answered. That Connect went to a port that has said "exists" for @impacted. And the same port has
 * passed its test for @later.
 */
static void end_if_cntlid_reused(struct nka_assoc *impacted, struct nka_assoc *later)
{
	if (impacted->query && nka_query_needs_answer(impacted->query) &&
	    nka_query_ready(later->query) &&
	    later->connect_sent_at > max(impacted->params.identified_at, impacted->fsm.heard_at) &&
	    passed_test_on_path(impacted->query, nka_sockets_path(later->sockets)))
		nka_recovery_proof(impacted, NKA_METHOD_GONE, later->ctrl->instance);
}

/*
 * Looks for another association with the same controller ID as @assoc, and ends the wait of the
 * older of the two if the target has reused that ID. Either may be the older, so each pair is tried
 * both ways round.
 */
static void look_for_reused_cntlid(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_assoc *other;

	if (!subsys || !subsys->counts[NKA_ROLE_WAITING] || !assoc->params.identified)
		return;
	for (other = nka_first_with_cntlid(subsys, assoc->member.cntlid); other;
	     other = nka_next_with_cntlid(other)) {
		if (other == assoc)
			continue;
		end_if_cntlid_reused(assoc, other);
		end_if_cntlid_reused(other, assoc);
	}
}

/**
 * nka_query_run() - queue the tests or questions about an association that are due
 * @assoc: any association, with or without target_query
 * @now: the current time
 *
 * Also frees the association's query state once that is no longer needed.
 *
 * Context: The work item of @assoc's controller, under nka_lock.
 * Return: when to call this function again, or KTIME_MAX if no call is due.
 */
ktime_t nka_query_run(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_query *query = assoc->query;
	struct nka_assoc_fsm *fsm = &assoc->fsm;

	lockdep_assert_held(&nka_lock);
	look_for_reused_cntlid(assoc);
	if (!nka_query_wanted(assoc->ctrl)) {
		assoc->ctrl->query_refusal = NKA_REFUSAL_NONE;
		nka_query_free(assoc);
		return KTIME_MAX;
	}
	if (!query)
		return nka_query_needs_creating(assoc) ? ktime_add_ms(now, CREATE_RETRY_MS) :
							 KTIME_MAX;
	if (fsm->state >= NKA_ASSOC_CLOSING && !nka_fsm_waiting(fsm)) {
		nka_query_free(assoc);
		return KTIME_MAX;
	}

	set_queried(fsm, nka_query_ready(query));
	if (!nka_query_refusal(query) && nka_assoc_healthy(assoc))
		return run_port_tests(query, now);
	if (nka_query_needs_answer(query))
		return min(log_prolonged(query, now), run_loss_questions(query, now));
	/*
	 * Log why the target cannot be queried, unless a proof has already fixed the end of the
	 * wait. No answer from the target could change the wait then, so the reason does not
	 * matter.
	 */
	if (nka_query_refusal(query) && nka_wait_heeds_query(&fsm->wait))
		log_refusal(assoc, nka_query_refusal(query));
	set_awaits_connect(assoc, false);
	return KTIME_MAX;
}

/**
 * nka_query_available() - check whether the target would be asked if a controller were lost now
 * @ctrl: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if target queries are on for @ctrl, nothing rules them out, and the port of the
 * controller's newest association has passed its test; see nka_query_ready().
 */
bool nka_query_available(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	return ctrl->assoc && nka_query_ready(ctrl->assoc->query);
}
