// SPDX-License-Identifier: GPL-2.0
/*
 * One question about an association's controller: checks up to the last moment that it may
 * still be asked, and acts on what protocol/query_rules.c makes of its answer.
 */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "host/ctrl_info.h"
#include "question.h"

#define to_path(pointer) container_of(pointer, struct nka_query_path, question)

bool nka_query_wanted(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_TARGET_QUERY] &&
	       ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_AUTO;
}

/* Whether it is live, as far as both the module and nvme-core know. */
bool nka_assoc_healthy(struct nka_assoc *assoc)
{
	return assoc->fsm.state == NKA_ASSOC_LIVE && nka_ctrl_in_charge(assoc->ctrl) &&
	       !nka_shadow_teardown_begun(assoc->ctrl->shadow);
}

enum nka_refusal nka_query_refusal(const struct nka_query *query)
{
	return query->assoc->member.subsys->query_refusal ?: query->refusal;
}

/* Whether any port of the subsystem has answered wrongly since @path's port was last tested. */
bool nka_test_is_outdated(const struct nka_query_path *path)
{
	return path->wrong_answers != path->query->assoc->member.subsys->wrong_answers;
}

static bool is_trusted(const struct nka_query_path *path)
{
	return path->state == NKA_QUERY_TRUSTED || path->repeating;
}

/* Whether a loss would be asked about. @query can be NULL. */
bool nka_query_ready(const struct nka_query *query)
{
	return query && nka_query_wanted(query->assoc->ctrl) && !nka_query_refusal(query) &&
	       is_trusted(&query->paths[NKA_OWN_PATH]);
}

/* Whether the association has been lost, and an answer could change its wait. */
bool nka_query_needs_answer(const struct nka_query *query)
{
	const struct nka_assoc_fsm *fsm = &query->assoc->fsm;

	return nka_query_ready(query) && nka_fsm_waiting(fsm) &&
	       fsm->state >= NKA_ASSOC_CLOSING && nka_wait_heeds_query(&fsm->wait);
}

/* NULL unless that association is healthy, and its port may be asked. */
struct nka_assoc *nka_find_survivor(struct nka_subsys *subsys, struct nka_assoc_ref ref)
{
	struct nka_assoc *survivor = ref.id ? nka_subsys_find(subsys, ref) : NULL;

	return survivor && nka_assoc_healthy(survivor) && nka_query_ready(survivor->query) ?
	       survivor : NULL;
}

static bool is_own_path(const struct nka_query_path *path)
{
	return path == &path->query->paths[NKA_OWN_PATH];
}

/* The association whose path the question takes, or NULL if it must not be asked now. */
static struct nka_assoc *question_via(const struct nka_query_path *path)
{
	struct nka_query *query = path->query;
	struct nka_assoc *assoc = query->assoc;

	if (path->state == NKA_QUERY_DISTRUSTED)
		return NULL;
	if (!nka_query_is_test(path->state) && !nka_query_needs_answer(query))
		return NULL;
	if (nka_query_is_test(path->state) &&
	    (!nka_assoc_healthy(assoc) || !nka_query_wanted(assoc->ctrl) ||
	     nka_query_refusal(query)))
		return NULL;
	return is_own_path(path) ? assoc : nka_find_survivor(assoc->member.subsys, path->survivor);
}

static u16 cntlid_in_question(const struct nka_query_path *path)
{
	return nka_query_cntlid(path->state, path->query->assoc->member.cntlid, path->survivor.cntlid);
}

/* Asks what @path's state calls for. Returns false if that must not be asked now. */
bool nka_question_queue(struct nka_query_path *path, enum nka_urgency urgency)
{
	struct nka_assoc *via = question_via(path);

	if (!via)
		return false;
	path->queued_at = ktime_get();
	if (urgency != NKA_URGENCY_FOLLOW_UP || path->state == NKA_QUERY_BEFORE)
		path->first_sent_at = 0;
	nka_port_queue(via->query->port, &path->question, urgency);
	return true;
}

/* The questions around a survivor's "gone" count only if none of them is missing. */
static void abandon_sequence(struct nka_query_path *path)
{
	if (nka_query_is_check(path->state))
		path->state = NKA_QUERY_TRUSTED;
}

static bool nka_question_prepare(struct nka_question *question, struct nka_tcp_path *address,
				 struct nka_connect *connect)
{
	struct nka_query_path *path = to_path(question);
	struct nka_assoc *assoc = path->query->assoc, *via = question_via(path);
	struct nka_subsys *subsys = assoc->member.subsys;

	/* Its answer would be discarded. */
	if (via && nka_query_is_test(path->state) && subsys->connecting) {
		path->query->discarded = true;
		via = NULL;
	}
	if (!via) {
		abandon_sequence(path);
		nka_ctrl_kick(assoc->ctrl);
		return false;
	}
	*address = path->address;
	*connect = (struct nka_connect) {
		.subsystem_nqn = subsys->subsystem,
		.host_nqn = subsys->host,
		.host_id = via->query->host_id,
		.cntlid = cntlid_in_question(path),
		.digests = via->query->digests,
	};
	return true;
}

static bool cntlid_is_shared(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(assoc->member.subsys, assoc->member.cntlid); other;
	     other = nka_next_with_cntlid(other))
		if (other != assoc && nka_assoc_working(other))
			return true;
	return false;
}

static struct nka_query_step weigh_answer(struct nka_query_path *path, struct nka_assoc *via,
					  enum nka_answer answer)
{
	struct nka_assoc *assoc = path->query->assoc;
	struct nka_query_context context = {
		.own_port = is_own_path(path),
		.connecting = nka_subsys_connected_since(assoc->member.subsys, path->first_sent_at),
		.cntlid_shared = cntlid_is_shared(assoc),
		.test_outdated = nka_test_is_outdated(path),
		.release = (via ?: assoc)->params.id_ctrl.release,
	};

	/* Whatever has been lost meanwhile, these two still show what kind of target it is. */
	if (!via && answer != NKA_ANSWER_ACCEPTED &&
	    !(answer == NKA_ANSWER_EXISTS_SPDK && !context.release))
		answer = NKA_ANSWER_NONE;
	return nka_query_step(path->state, answer, &context);
}

static void refuse_queries(struct nka_query *query, enum nka_refusal refusal)
{
	struct nka_subsys *subsys = query->assoc->member.subsys;

	if (nka_refusal_is_for_subsystem(refusal))
		subsys->query_refusal = refusal;
	else
		query->refusal = refusal;
	subsys->wrong_answers++;
}

/* The port has denied the survivor, so it proves nothing if the survivor is lost next. */
static void distrust_survivors_port(struct nka_assoc *survivor)
{
	refuse_queries(survivor->query, NKA_REFUSAL_HEALTHY_DENIED);
	nka_ctrl_kick(survivor->ctrl);
}

static void retest_own_port(struct nka_query *query)
{
	struct nka_query_path *own = &query->paths[NKA_OWN_PATH];

	if (!is_trusted(own))
		return;
	nka_question_cancel(&own->question);
	own->repeating = false;
	own->state = NKA_QUERY_RETEST;
	own->retry = (struct nka_backoff) {};
}

/* The wait lasts until the next question has had its turn and its answer. */
static void prolong_wait(struct nka_query *query, struct nka_assoc *via, ktime_t sent_at)
{
	ktime_t turn = max(query->due, ktime_get()) + nka_port_backlog(via->query->port);

	nka_wait_exists(&query->assoc->fsm.wait, sent_at, ktime_add_ms(turn, NKA_ANSWER_TIMEOUT_MS));
}

static bool nka_question_answered(struct nka_question *question, struct nka_response response,
				  ktime_t sent_at)
{
	struct nka_query_path *path = to_path(question);
	struct nka_query *query = path->query;
	struct nka_assoc *assoc = query->assoc, *via = question_via(path);
	struct nka_subsys *subsys = assoc->member.subsys;
	bool is_test = nka_query_is_test(path->state);
	struct nka_query_step step;
	bool in_vain;

	trace_nvme_keepalive_query(assoc->ctrl->instance, assoc->id, via ? via->ctrl->instance : -1,
				   cntlid_in_question(path), &response);
	assoc->ctrl->stats[NKA_STAT_QUERIES]++;
	assoc->ctrl->stats[NKA_STAT_QUERIES_UNANSWERED] += nka_answer_says_nothing(response.answer);
	path->first_sent_at = path->first_sent_at ?: sent_at;
	step = weigh_answer(path, via, response.answer);
	path->state = step.state;
	path->repeating &= nka_query_is_test(path->state);
	path->silent = !is_test && nka_answer_says_nothing(response.answer);

	switch (step.action) {
	case NKA_QUERY_ASK_LATER:
		if (is_test)
			nka_backoff_failed(&path->retry, ktime_get());
		break;
	case NKA_QUERY_ASK_AFTER_CONNECT:
		query->discarded = true;
		break;
	case NKA_QUERY_ASK_NOW:
		if (nka_question_queue(path, NKA_URGENCY_FOLLOW_UP))
			return false;
		abandon_sequence(path);
		break;
	case NKA_QUERY_TEST_OVER:
		path->passed = path->state == NKA_QUERY_TRUSTED;
		path->wrong_answers = subsys->wrong_answers;
		break;
	case NKA_QUERY_RETEST_OWN_PORT:
		path->passed = false;
		retest_own_port(query);
		break;
	case NKA_QUERY_PROLONG:
		/* This is as good as a test, unless a new association may have the CNTLID. */
		if (!nka_subsys_connected_since(subsys, sent_at))
			path->wrong_answers = subsys->wrong_answers;
		query->unanswered = false;
		prolong_wait(query, via, sent_at);
		break;
	case NKA_QUERY_GIVE_UP_PORT:
		path->given_up = true;
		break;
	case NKA_QUERY_END_WAIT:
		nka_recovery_proof(assoc, NKA_METHOD_GONE, via->ctrl->instance);
		break;
	case NKA_QUERY_REFUSE:
		refuse_queries(query, step.refusal);
		if (step.refusal == NKA_REFUSAL_SURVIVOR_DENIED)
			distrust_survivors_port(via);
		break;
	}
	nka_ctrl_kick(assoc->ctrl);
	in_vain = step.action == NKA_QUERY_ASK_LATER || step.action == NKA_QUERY_PROLONG;
	return in_vain && !is_test;
}

const struct nka_question_ops nka_question_ops = {
	.prepare = nka_question_prepare,
	.answered = nka_question_answered,
};
