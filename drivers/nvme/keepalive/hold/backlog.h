/* SPDX-License-Identifier: GPL-2.0 */
/* Begins to hold a command, with a record or else in the backlog. See backlog.c. */
#ifndef NKA_HOLD_BACKLOG_H
#define NKA_HOLD_BACKLOG_H

#include "record.h"

/**
 * struct nka_wait_list - the commands that are in the recovery wait of one association
 * @records: the records of the waiting commands
 * @in_backlog: at least one waiting command got no record, and is in the backlog
 */
struct nka_wait_list {
	struct list_head records;
	bool in_backlog;
};

/*
 * These two functions run in any context, and take nka_hold_lock. @wait is NULL for a request that
 * was not lost, and so is held only because of another held write.
 */
void nka_hold_bios(struct request *rq, enum nka_retry_class class, struct nka_wait_list *wait);
void nka_hold_request(struct request *rq, enum nka_retry_class class,
		      struct nka_wait_list *wait);

/* The caller of these functions holds nka_hold_lock. */
bool nka_backlog_overlaps(struct nka_sectors sectors);
bool nka_backlog_remove(struct request *rq);
void nka_backlog_release(struct nka_wait_list *wait);
bool nka_backlog_is_empty(void);

/* This function may sleep. */
void nka_backlog_exit(void);

#endif
