/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The state that schedule.c and question.c keep for an association that has target_query set. The
 * DOC block in schedule.c explains the terms.
 */
#ifndef NKA_QUERY_STATE_H
#define NKA_QUERY_STATE_H

#include "ctrl/subsys.h"
#include "port.h"
#include "protocol/backoff.h"
#include "protocol/query_rules.h"

/*
 * nka_query.paths[] lists the paths on which the target can be asked about an association. A path
 * is here a pair of host and target addresses. NKA_OWN_PATH is the index of the "own path", over
 * which the association itself is connected. Each lower index stands for the path of the survivor
 * that has the same index in nka_subsys.survivors[].
 */
#define NKA_OWN_PATH	NKA_SURVIVORS

/**
 * struct nka_query_path - one path on which the target can be asked about a controller
 * @query: the &struct nka_query that contains this path
 * @question: the question that is queued at the target's port. A path has at most one question
 *	pending at a time.
 * @address: the host's and the target's address. In query/, a "path" is such a pair of addresses,
 *	not a controller.
 * @survivor: the healthy association that uses this path. It is all zeroes in paths[NKA_OWN_PATH],
 *	the path of the association that the questions are about.
 * @state: which question the port is asked next
 * @passed: the port at @address has passed its test, in which it has to say "exists" for the
 *	healthy controller. The flag stays set if a new @survivor has the same @address.
 * @repeating: the port's test is outdated and is being repeated. The port stays trusted meanwhile.
 * @given_up: the port is no longer asked about the impacted controller. The port said "gone" while
 *	its test was outdated, so its answer proves nothing.
 * @silent: the last question on this path got no usable answer. A test never sets this flag.
 * @wrong_answers: the value of nka_subsys.wrong_answers when the port last finished a test or
 *	otherwise showed that it knows the controller. If nka_subsys.wrong_answers has grown since,
 *	the test is outdated.
 * @queued_at: when @question was last queued
 * @first_sent_at: when the first question of the current sequence was sent, or 0 while that
 *	question is pending. A sequence is a run of questions whose answers count only together; see
 *	the DOC block in protocol/query_rules.c. Most answers are discarded if any association of
 *	the subsystem has been connecting since @first_sent_at.
 * @retry: delays the next try of a test that got no usable answer
 */
struct nka_query_path {
	struct nka_query *query;
	struct nka_question question;
	struct nka_tcp_path address;
	struct nka_assoc_ref survivor;
	enum nka_query_state state;
	bool passed;
	bool repeating;
	bool given_up;
	bool silent;
	u32 wrong_answers;
	ktime_t queued_at;
	ktime_t first_sent_at;
	struct nka_backoff retry;
};

/**
 * struct nka_query - the state of the target query for one association
 * @assoc: the association whose controller the questions are about
 * @port: the target's port to which @assoc is connected. It is NULL if @refusal was already set
 *	when this structure was created.
 * @host_id: the Host Identifier with which the association connected
 * @digests: the NVMe/TCP digests that the association's connections use
 * @refusal: why the target must not be asked about this association. nka_query_refusal() also
 *	covers the reasons that apply to the whole subsystem.
 * @reported: the reason that was last passed to log_refusal(), or %NKA_REFUSAL_COUNT before that
 * @discarded: a question or its answer was dropped because an association of the subsystem was
 *	connecting. The question has to be repeated once no association is connecting.
 * @began: when the module began to ask about the association's loss, or 0
 * @asked_at: when the last scheduled question about the loss was queued
 * @unanswered: the question that was queued at @asked_at has not been answered with "exists", and
 *	the other ports have not yet been asked instead
 * @due: when the next question about the loss is due
 * @logged_prolonged: the kernel log has said that the wait goes on beyond the timed wait
 * @paths: the survivors' paths, followed at index %NKA_OWN_PATH by the path of @assoc itself
 */
struct nka_query {
	struct nka_assoc *assoc;
	struct nka_port *port;
	uuid_t host_id;
	u8 digests;
	enum nka_refusal refusal;
	enum nka_refusal reported;
	bool discarded;
	ktime_t began;
	ktime_t asked_at;
	bool unanswered;
	ktime_t due;
	bool logged_prolonged;
	struct nka_query_path paths[NKA_OWN_PATH + 1];
};

#endif
