/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of question.c. Every function needs nka_lock. */
#ifndef NKA_QUERY_QUESTION_H
#define NKA_QUERY_QUESTION_H

#include "state.h"

extern const struct nka_question_ops nka_question_ops;

bool nka_query_wanted(const struct nka_ctrl *ctrl);
bool nka_assoc_healthy(struct nka_assoc *assoc);
enum nka_refusal nka_query_refusal(const struct nka_query *query);
bool nka_test_is_outdated(const struct nka_query_path *path);
bool nka_query_ready(const struct nka_query *query);
bool nka_query_needs_answer(const struct nka_query *query);
struct nka_assoc *nka_find_survivor(struct nka_subsys *subsys, struct nka_assoc_ref ref);
bool nka_question_queue(struct nka_query_path *path, enum nka_urgency urgency);

#endif
