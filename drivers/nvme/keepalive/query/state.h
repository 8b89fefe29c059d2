/* SPDX-License-Identifier: GPL-2.0 */
/* What schedule.c and question.c keep for an association that has target_query set. */
#ifndef NKA_QUERY_STATE_H
#define NKA_QUERY_STATE_H

#include "ctrl/subsys.h"
#include "port.h"
#include "protocol/backoff.h"
#include "protocol/query_rules.h"

/* The entries of nka_query.paths before this one stand for those of nka_subsys.witnesses. */
#define NKA_OWN_PATH	NKA_SURVIVORS

/**
 * struct nka_query_path - a way to ask about one association's controller
 * @query: the association's
 * @question: to the port at the end of the path
 * @address: both ends of the path
 * @survivor: the live association that uses the path; all zeroes for the own path
 * @state: what is asked next
 * @passed: the port has passed its test, with this witness or with an earlier one
 * @repeating: it is being tested again, and stays trusted unless it fails
 * @given_up: it can say nothing more of use about the lost controller
 * @silent: the last question about the lost controller got no usable answer
 * @wrong_answers: the family's count when the port last showed that it knows the controller
 * @queued_at: when @question was queued
 * @first_sent_at: when the first of the questions that belong together was sent
 * @retry: paces the test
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
 * struct nka_query - how the target is asked about one association's controller
 * @assoc: that association
 * @port: its own port; NULL if it was refused from the start
 * @host_id: the Host Identifier of its Connect
 * @digests: those that its connections use
 * @refusal: why it must not be asked about; its family can have a reason too
 * @reported: the last reason that was passed to the log; %NKA_REFUSAL_COUNT at first
 * @discarded: a question has to be repeated once no association is connecting
 * @began: when the asking about its loss began, or 0
 * @asked_at: when the last such question was queued
 * @unanswered: that question has brought no "exists", and the other ports have yet to be asked
 * @due: when the next such question is due
 * @said_prolonged: the log has said that the wait goes on beyond the timed wait
 * @paths: the other paths of the subsystem, and last its own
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
	bool said_prolonged;
	struct nka_query_path paths[NKA_OWN_PATH + 1];
};

#endif
