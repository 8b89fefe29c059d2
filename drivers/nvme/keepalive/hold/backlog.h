/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_BACKLOG_H
#define NKA_HOLD_BACKLOG_H

#include "record.h"

/**
 * struct nka_wait_list - the commands that wait for one association
 * @records: those that have a record
 * @in_backlog: others are in the backlog
 */
struct nka_wait_list {
	struct list_head records;
	bool in_backlog;
};

/* Any context, without nka_hold_lock. @wait is NULL for a request that was not lost. */
void nka_hold_bios(struct request *rq, enum nka_retry_class class, struct nka_wait_list *wait);
void nka_hold_request(struct request *rq, enum nka_retry_class class,
			struct nka_wait_list *wait);

/* The caller holds nka_hold_lock. */
bool nka_backlog_overlaps(struct nka_sectors sectors);
bool nka_backlog_remove(struct request *rq);
void nka_backlog_release(struct nka_wait_list *wait);
bool nka_backlog_is_empty(void);

/* May sleep. */
void nka_backlog_exit(void);

#endif
