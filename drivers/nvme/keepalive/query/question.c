// SPDX-License-Identifier: GPL-2.0
/*
 * Handles one question of a target query, from queueing it to acting on its answer.
 *
 * An association can be lost, or a setting can change, while a question waits at its port. So
 * question_via() checks at each stage that the question is still allowed: when the question is
 * queued, before it is sent, and when its answer arrives. protocol/query_rules.c decides what the
 * answer proves, and nka_question_answered() acts on that decision. The DOC block in schedule.c
 * explains the terms. Every function here runs under nka_lock.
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

/*
 * Returns whether @assoc is live, the module is enabled on its controller and is not detaching, and
 * nvme-core has not begun a teardown. The last check is needed because nvme-core's state can show a
 * teardown before the module's state machine does.
 */
bool nka_assoc_healthy(struct nka_assoc *assoc)
{
	return assoc->fsm.state == NKA_ASSOC_LIVE && nka_ctrl_in_charge(assoc->ctrl) &&
	       !nka_shadow_teardown_begun(assoc->ctrl->shadow);
}

/* Returns why the target must not be asked about this association, or NKA_REFUSAL_NONE. */
enum nka_refusal nka_query_refusal(const struct nka_query *query)
{
	return query->assoc->member.subsys->query_refusal ?: query->refusal;
}

/*
 * Returns whether the test of the port of @path is outdated. That is so if any port of the
 * subsystem has given a wrong answer since the port of @path last showed that it knows the
 * controller. A wrong answer can mean that addresses have moved to another machine.
 */
bool nka_test_is_outdated(const struct nka_query_path *path)
{
	return path->wrong_answers != path->query->assoc->member.subsys->wrong_answers;
}

static bool path_is_trusted(const struct nka_query_path *path)
{
	return path->state == NKA_QUERY_TRUSTED || path->repeating;
}

/*
 * Returns whether the target may be asked about a loss of the association. That needs three things:
 * target_query is on with recovery=auto, nka_query_refusal() knows no reason against asking, and
 * the port to which the association is connected has passed its test. @query may be NULL.
 */
bool nka_query_ready(const struct nka_query *query)
{
	return query && nka_query_wanted(query->assoc->ctrl) && !nka_query_refusal(query) &&
	       path_is_trusted(&query->paths[NKA_OWN_PATH]);
}

/*
 * Returns whether the association has been torn down, and is in a recovery wait that an answer from
 * the target could still shorten or prolong.
 */
bool nka_query_needs_answer(const struct nka_query *query)
{
	const struct nka_assoc_fsm *fsm = &query->assoc->fsm;

	return nka_query_ready(query) && nka_fsm_waiting(fsm) &&
	       fsm->state >= NKA_ASSOC_CLOSING && nka_wait_heeds_query(&fsm->wait);
}

/*
 * Returns the association that @ref names if that association can serve as a survivor, and
 * otherwise NULL. A survivor must still exist, be healthy, and be connected to a port that may be
 * queried (nka_query_ready()).
 */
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

/*
 * Returns the association whose port and Host Identifier are used for the next question on @path.
 * @path stands for one pair of host and target addresses. For paths[NKA_OWN_PATH], the result is
 * the association that is being asked about. Otherwise the result is the survivor that is connected
 * over those addresses.
 *
 * Returns NULL if the question must not be asked now. A test is allowed only while the association
 * that is being asked about is healthy. Any other question is allowed only while that association
 * is in a recovery wait.
 */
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
	return nka_query_cntlid(path->state, path->query->assoc->member.cntlid,
				path->survivor.cntlid);
}

/* Queues the question that path->state calls for. Returns false if it must not be asked now. */
bool nka_question_queue(struct nka_query_path *path, enum nka_urgency urgency)
{
	struct nka_assoc *via = question_via(path);

	if (!via)
		return false;
	path->queued_at = ktime_get();
	/*
	 * Some answers count only as part of a "sequence" of questions, during which no association
	 * may be connecting; the DOC block in protocol/query_rules.c lists the sequences. Clearing
	 * first_sent_at begins a new sequence. Clear it unless this question follows up on the last
	 * answer.
	 *
	 * NKA_QUERY_BEFORE follows up on a "gone", but begins a new sequence all the same. That
	 * first "gone" need not be part of the sequence, because NKA_QUERY_CONFIRM asks the same
	 * question again.
	 */
	if (urgency != NKA_URGENCY_FOLLOW_UP || path->state == NKA_QUERY_BEFORE)
		path->first_sent_at = 0;
	nka_port_queue(via->query->port, &path->question, urgency);
	return true;
}

/*
 * A "gone" from a survivor's port counts only if three more questions follow without a gap: about
 * the survivor (NKA_QUERY_BEFORE), about the impacted controller again (NKA_QUERY_CONFIRM), and
 * about the survivor again (NKA_QUERY_AFTER). This function is called when a question cannot be
 * asked. If that question is one of the three, forget the "gone" and start over.
 */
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

	/*
	 * Put a test off while any association of the subsystem is connecting, because the answer
	 * to the test would be discarded.
	 */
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

/*
 * Returns whether another working association has the controller ID of @assoc. An answer of
 * "exists" could then be about that other association's controller.
 */
static bool cntlid_is_shared(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(assoc->member.subsys, assoc->member.cntlid); other;
	     other = nka_next_with_cntlid(other))
		if (other != assoc && nka_assoc_working(other))
			return true;
	return false;
}

static struct nka_query_step decide_next_step(struct nka_query_path *path, struct nka_assoc *via,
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

	/*
	 * @via is NULL if the question was allowed when it was sent, but is not allowed any more.
	 * Ignore the answer in that case. Two answers still count, because they show that the
	 * target is unsafe to query at all. One is that the target has accepted the Connect. The
	 * other is the status that only SPDK gives, if the target's firmware revision does not read
	 * as an SPDK release.
	 */
	if (!via && answer != NKA_ANSWER_ACCEPTED &&
	    !(answer == NKA_ANSWER_EXISTS_SPDK && !context.release))
		answer = NKA_ANSWER_NONE;
	return nka_query_step(path->state, answer, &context);
}

/*
 * A port has given a wrong answer. Stop asking about this association or, depending on @refusal,
 * about the whole subsystem. Also increment wrong_answers, which marks the earlier test of every
 * port in the subsystem as outdated.
 */
static void refuse_queries(struct nka_query *query, enum nka_refusal refusal)
{
	struct nka_subsys *subsys = query->assoc->member.subsys;

	if (nka_refusal_is_for_subsystem(refusal))
		subsys->query_refusal = refusal;
	else
		query->refusal = refusal;
	subsys->wrong_answers++;
}

/*
 * The port to which @survivor is connected has said "gone" for @survivor, although @survivor seems
 * healthy. The caller has stopped the queries about the impacted controller. Stop queries about
 * @survivor too: if @survivor were lost next, a "gone" from that port would prove nothing.
 */
static void distrust_survivors_port(struct nka_assoc *survivor)
{
	refuse_queries(survivor->query, NKA_REFUSAL_HEALTHY_DENIED);
	nka_ctrl_kick(survivor->ctrl);
}

/*
 * A survivor's port has said "gone" for the controller of @query, although that controller seems
 * healthy. To find out why, repeat the question at the port to which the controller is connected.
 * If the second answer is "exists", the two ports belong to different machines. If the second
 * answer is "gone" too, the controller may be lost without the host having noticed yet.
 */
static void retest_own_port(struct nka_query *query)
{
	struct nka_query_path *own = &query->paths[NKA_OWN_PATH];

	if (!path_is_trusted(own))
		return;
	nka_question_cancel(&own->question);
	own->repeating = false;
	own->state = NKA_QUERY_RETEST;
	own->retry = (struct nka_backoff) {};
}

/*
 * The target still had the impacted controller at @sent_at. Make the wait last at least until the
 * next question is due, has had its turn at the port, and has had time to be answered.
 */
static void prolong_wait(struct nka_query *query, struct nka_assoc *via, ktime_t sent_at)
{
	ktime_t turn = max(query->due, ktime_get()) + nka_port_backlog(via->query->port);

	nka_wait_exists(&query->assoc->fsm.wait, sent_at,
			ktime_add_ms(turn, NKA_ANSWER_TIMEOUT_MS));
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
	step = decide_next_step(path, via, response.answer);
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
		/*
		 * An "exists" shows that the port knows the impacted controller, so mark the port's
		 * test as up to date again. Do not do so if an association has been connecting
		 * since the question was sent. The answer could then be about a new controller with
		 * the same controller ID.
		 */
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
	/*
	 * Return true, which counts the question against the port's rate limit, if the answer only
	 * prolonged the wait or was of no use. Tests never count.
	 */
	in_vain = step.action == NKA_QUERY_ASK_LATER || step.action == NKA_QUERY_PROLONG;
	return in_vain && !is_test;
}

const struct nka_question_ops nka_question_ops = {
	.prepare = nka_question_prepare,
	.answered = nka_question_answered,
};
