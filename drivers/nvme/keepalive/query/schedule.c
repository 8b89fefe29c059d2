// SPDX-License-Identifier: GPL-2.0
/*
 * target_query: chooses which port to ask about an association's controller, and when.
 * protocol/query_rules.c explains the questions.
 *
 * While the association is healthy, its own port is tested, and then the port of each
 * witness: one healthy association for each of up to NKA_SURVIVORS paths of the family.
 * After a loss, the ports that have passed are asked until the controller is gone. A witness
 * that is still healthy then is a survivor.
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
 * Once, however many associations meet the same reason. Each association reports only its own
 * changes, since a lost association and its successor can differ for as long as the wait lasts.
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

bool nka_query_needs_creating(struct nka_assoc *assoc)
{
	return assoc && !assoc->query && nka_query_wanted(assoc->ctrl) &&
	       nka_assoc_healthy(assoc) && assoc->member.subsys && assoc->params.identified;
}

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

/* After a failure, nka_query_run() has the work item try again. */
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
 * Puts @assoc among those that are woken when none of the family is connecting, or takes it out.
 * Each that leaves wakes the next, so that nobody holds the lock for a walk over all of them.
 */
static void set_awaits_connect(struct nka_assoc *assoc, bool awaits)
{
	if (nka_set_role(assoc, NKA_ROLE_AWAITS_CONNECT, awaits) && !awaits)
		nka_subsys_wake_after_connect(assoc->member.subsys);
}

/* A wait that has begun keeps the time that it was given for an answer. */
static void set_queried(struct nka_assoc_fsm *fsm, bool queried)
{
	if (queried || !nka_fsm_waiting(fsm))
		fsm->wait.queried = queried;
}

void nka_query_free(struct nka_assoc *assoc)
{
	struct nka_query *query = assoc->query;
	struct nka_query_path *path;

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

/* The entry for the association's path: the one that has that path, or else a vacant one. */
static struct nka_survivor *survivor_entry(struct nka_assoc *assoc)
{
	const struct nka_tcp_path *address = nka_sockets_path(assoc->sockets);
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_survivor *entry, *vacant = NULL;

	for (entry = subsys->survivors; entry < subsys->survivors + NKA_SURVIVORS; entry++) {
		bool taken = nka_find_survivor(subsys, entry->assoc);

		if (nka_tcp_paths_equal(&entry->address, address))
			return taken ? NULL : entry;
		/* A path that is away keeps its entry while another has never been used. */
		if (!taken && (!vacant || (vacant->assoc.id && !entry->assoc.id)))
			vacant = entry;
	}
	return vacant;
}

/* The other witnesses learn of it at once, and the rest of the family when they next run. */
static void volunteer_as_survivor(struct nka_assoc *assoc)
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

/* A new witness may have connected to another machine, so its port is tested anew. */
static void follow_survivor(struct nka_query_path *path, const struct nka_survivor *entry)
{
	if (path->survivor.id == entry->assoc.id)
		return;
	nka_question_cancel(&path->question);
	path->passed &= nka_tcp_paths_equal(&path->address, &entry->address);
	path->repeating = false;
	path->address = entry->address;
	path->survivor = entry->assoc;
	path->retry = (struct nka_backoff) {};
	if (nka_tcp_paths_equal(&entry->address, &path->query->paths[NKA_OWN_PATH].address))
		path->state = NKA_QUERY_DISTRUSTED;
	else
		path->state = NKA_QUERY_TEST_EXISTS;
}

/* Returns whether an association was connecting when an answer came, and one still is. */
static bool held_up_by_connect(struct nka_query *query)
{
	return query->discarded && query->assoc->member.subsys->connecting;
}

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

static ktime_t poll_healthy(struct nka_query *query, ktime_t now)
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
	volunteer_as_survivor(assoc);
	for (i = 0; i < NKA_SURVIVORS; i++) {
		follow_survivor(&query->paths[i], &assoc->member.subsys->survivors[i]);
		next = min(next, test_path(&query->paths[i], retry_now, now));
	}
	return next;
}

/* A test needs a healthy controller. These ports go back to their earlier, outdated test. */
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

static bool ask_about_loss(struct nka_query_path *path, ktime_t now)
{
	bool confirmed = nka_wait_checks_reset(&path->query->assoc->fsm.wait, now);

	return path->state == NKA_QUERY_TRUSTED && !path->given_up && !path->question.port &&
	       nka_question_queue(path, confirmed ? NKA_URGENCY_CONFIRMED : NKA_URGENCY_LOSS);
}

/* Asks each port that has not been asked since @since. Returns whether there was any. */
static bool ask_all_paths(struct nka_query *query, ktime_t since, ktime_t now)
{
	struct nka_query_path *path;
	bool asked = false;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->queued_at < since)
			asked |= ask_about_loss(path, now);
	return asked;
}

/* A survivor's port comes first, since that path is known to work. Silent ports come last. */
static bool ask_best_path(struct nka_query *query, ktime_t now)
{
	struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (!path->silent && ask_about_loss(path, now))
			return true;
	/* These questions cost the target nothing, for as long as it does not get them. */
	return ask_all_paths(query, KTIME_MAX, now);
}

/* Until when a pending question keeps other ports from being asked; in the past if none does. */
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

/* Says once, when the timed wait is over, that an "exists" keeps the commands held. */
static ktime_t log_prolonged(struct nka_query *query, ktime_t now)
{
	const struct nka_wait *wait = &query->assoc->fsm.wait;
	ktime_t timed_end = nka_wait_timed_end(wait);

	if (query->said_prolonged || wait->stopped_by || nka_wait_deadline(wait) <= timed_end)
		return KTIME_MAX;
	if (now < timed_end)
		return timed_end;
	query->said_prolonged = true;
	nka_recovery_logged_end(query->assoc, nka_wait_limit(wait));
	nka_printk(query->assoc->ctrl, KERN_WARNING,
		"the timed wait is over, but the target still had the lost controller %lld ms ago; waiting up to %lld ms more",
		ktime_ms_delta(now, wait->exists_at), ktime_ms_delta(nka_wait_limit(wait), now));
	return KTIME_MAX;
}

static ktime_t poll_lost(struct nka_query *query, ktime_t now)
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
	/* A reconnect shows that a port which did not answer may be back. */
	if (query->discarded ||
	    (any_path_silent(query) && assoc->member.subsys->connect_ended_at > query->asked_at))
		query->due = min(query->due, now);
	if (query->discarded)
		query->unanswered = false;
	query->discarded = false;

	/* The wait can end before the next question is due, so the other ports are asked now. */
	if (query->unanswered && now >= answer_expected_by(query)) {
		query->unanswered = false;
		ask_all_paths(query, query->asked_at, now);
	}
	if (now < answer_expected_by(query))
		return answer_expected_by(query);
	if (now < query->due)
		return query->due;
	/* Every port that can be asked has a question already, whose answer runs the work item. */
	if (!ask_best_path(query, now))
		return KTIME_MAX;
	query->asked_at = now;
	query->unanswered = true;
	query->due = nka_query_next(query->began, now, katt_ms);
	return min(query->due, ktime_add_ms(now, NKA_QUERY_PERIOD_MS));
}

static bool has_passed_along(const struct nka_query *query, const struct nka_tcp_path *address)
{
	const struct nka_query_path *path;

	for (path = query->paths; path <= &query->paths[NKA_OWN_PATH]; path++)
		if (path->passed && !nka_test_is_outdated(path) &&
		    nka_tcp_paths_equal(&path->address, address))
			return true;
	return false;
}

/*
 * A target gives a CNTLID out again only once its controller is gone. That says something
 * only of a Connect that was sent after @lost's last answer, to a port that knew @lost and
 * has passed @later's own test too.
 */
static void end_if_cntlid_reused(struct nka_assoc *lost, struct nka_assoc *later)
{
	if (lost->query && nka_query_needs_answer(lost->query) && nka_query_ready(later->query) &&
	    later->connect_sent_at > max(lost->params.identified_at, lost->fsm.heard_at) &&
	    has_passed_along(lost->query, nka_sockets_path(later->sockets)))
		nka_recovery_proof(lost, NKA_METHOD_GONE, later->ctrl->instance);
}

static void look_for_reused_cntlid(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_assoc *other;

	if (!subsys || !subsys->counts[NKA_ROLE_WAITING] || !assoc->params.identified)
		return;
	for (other = nka_first_with_cntlid(subsys, assoc->member.cntlid); other; other = nka_next_with_cntlid(other)) {
		if (other == assoc)
			continue;
		end_if_cntlid_reused(assoc, other);
		end_if_cntlid_reused(other, assoc);
	}
}

/* For any association, with or without target_query. */
ktime_t nka_query_run(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_query *query = assoc->query;
	struct nka_assoc_fsm *fsm = &assoc->fsm;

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
		return poll_healthy(query, now);
	if (nka_query_needs_answer(query))
		return min(log_prolonged(query, now), poll_lost(query, now));
	/* After a proof, a refusal no longer changes the wait. */
	if (nka_query_refusal(query) && nka_wait_heeds_query(&fsm->wait))
		log_refusal(assoc, nka_query_refusal(query));
	set_awaits_connect(assoc, false);
	return KTIME_MAX;
}

/* Whether a loss now would be asked about. */
bool nka_query_available(struct nka_ctrl *ctrl)
{
	return ctrl->assoc && nka_query_ready(ctrl->assoc->query);
}
