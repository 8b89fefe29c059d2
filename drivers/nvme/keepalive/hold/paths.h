/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_PATHS_H
#define NKA_HOLD_PATHS_H

#include "record.h"

/* Of several paths, the state that is listed last counts. */
enum nka_path_state {
	NKA_PATH_GONE,		/* the namespace has been removed, or its NSID names another */
	NKA_PATH_NONE,		/* no path is usable, and none is reconnecting */
	NKA_PATH_RECONNECTING,
	NKA_PATH_UNVERIFIED,	/* live, but its Identify has failed or is slow */
	NKA_PATH_VERIFYING,	/* live, and its Identify has just been sent */
	NKA_PATH_FROZEN,	/* live, but its queue takes no new request */
	NKA_PATH_READY,
};

/* From queue->work. With NKA_PATH_READY, the caller owes nka_path_put(). */
enum nka_path_state nka_path_choose(struct nka_retry_queue *queue, struct gendisk *disk,
				    const struct gendisk *except, struct nka_path *path);
enum nka_path_state nka_path_choose_any(struct nka_retry_queue *queue, struct gendisk *disk,
					struct nka_path *path);
enum nka_path_state nka_path_of_request(struct nka_retry_queue *queue, struct request *rq,
					struct nka_path *path);

bool nka_path_still_ready(const struct nka_path *path);
bool nka_request_is_being_drained(struct request *rq);

/* May sleep. */
void nka_path_put(struct nka_path *path);

#endif
