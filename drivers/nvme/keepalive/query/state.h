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
 * The index of the association's own path in nka_query.paths[]. Each lower index stands for the
 * entry of nka_subsys.survivors[] that has the same index.
 */
#define NKA_OWN_PATH	NKA_SURVIVORS

/**
 * struct nka_query_path - one path on which the target can be asked about a controller
 * @query: the &struct nka_query that contains this path
 * @question: the path's one question, which is queued at the target's port
 * @address: the host's and the target's end of the path
 * @survivor: the healthy association whose path this is; all zeroes for the own path
 * @state: which question the port is asked next
 * @passed: the port at @address has passed its test, with the current @survivor or an earlier one
 * @repeating: the port's test is outdated and is being repeated. The port stays trusted meanwhile.
 * @given_up: the port is no longer asked about the impacted controller, because it said "gone"
 *	while its test was outdated
 * @silent: the last question on this path was not a test, and got no usable answer
 * @wrong_answers: the value of nka_subsys.wrong_answers when the port last finished a test or
 *	otherwise showed that it knows the controller. If the two differ, the test is outdated.
 * @queued_at: when @question was last queued
 * @first_sent_at: when the first question of the current sequence was sent, or 0 until that
 *	question is over. Most answers are discarded if any association of the subsystem has been
 *	connecting since this time.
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
 * @port: the port at the end of the association's own path; NULL if a refusal applied from the
 *	start
 * @host_id: the Host Identifier with which the association connected
 * @digests: the NVMe/TCP digests that the association's connections use
 * @refusal: why the target must not be asked about this association. nka_query_refusal() also
 *	covers the reasons that apply to the whole subsystem.
 * @reported: the reason that was last passed to log_refusal(), or %NKA_REFUSAL_COUNT before that
 * @discarded: a question or its answer was dropped because an association of the subsystem was
 *	connecting. The question has to be repeated once none is connecting.
 * @began: when the module began to ask about the association's loss, or 0
 * @asked_at: when the last scheduled question about the loss was queued
 * @unanswered: the question of @asked_at has not been answered with "exists", and the other ports
 *	have not yet been asked in its place
 * @due: when the next question about the loss is due
 * @logged_prolonged: the kernel log has said that the wait goes on beyond the timed wait
 * @paths: the survivors' paths, followed by the association's own path at %NKA_OWN_PATH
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
