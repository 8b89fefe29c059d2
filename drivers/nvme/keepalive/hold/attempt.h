/* SPDX-License-Identifier: GPL-2.0 */
/* Attempts to send a held command again. See attempt.c. */
#ifndef NKA_HOLD_ATTEMPT_H
#define NKA_HOLD_ATTEMPT_H

#include "record.h"

/* For resubmit.c, which starts the attempts */
void nka_attempt_with_clones(struct nka_record *record, const struct nka_path *path,
			     bool may_block);
void nka_attempt_in_place(struct nka_record *record, const struct nka_path *path);

/* For the requests of attempts in flight. These functions run in any context. */
struct nka_record *nka_record_of_clone(struct request *rq);
struct nka_record *nka_record_of_attempt(struct request *rq);
bool nka_attempt_completing(struct request *rq);
bool nka_attempt_refused(struct request *rq);
bool nka_attempt_is_stale(struct nka_shadow *shadow, struct request *rq);

/* These functions may sleep. */
void nka_attempts_drain(struct nka_shadow *shadow);
int nka_attempts_init(void);
void nka_attempts_exit(void);

#endif
