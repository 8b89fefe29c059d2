/* SPDX-License-Identifier: GPL-2.0 */
/* Chooses the path for an attempt at a held command. See paths.c. */
#ifndef NKA_HOLD_PATHS_H
#define NKA_HOLD_PATHS_H

#include "record.h"

/**
 * enum nka_path_state - whether a path can take an attempt
 * @NKA_PATH_GONE: the namespace has been removed, or its NSID names another namespace, or the only
 *     path that the command can use is being removed
 * @NKA_PATH_NONE: no path is usable, and none is reconnecting
 * @NKA_PATH_RECONNECTING: the controller is resetting or connecting
 * @NKA_PATH_UNVERIFIED: the path is live, but its namespace is not verified, for example because
 *     the Identify has failed or is slow
 * @NKA_PATH_VERIFYING: the path is live, and its Identify has just been sent
 * @NKA_PATH_FROZEN: the queue is frozen, and so takes no new request
 * @NKA_PATH_READY: the path is verified, and can take the attempt now
 *
 * The states go from worst to best, and the code compares them. The state of a set of paths is the
 * highest state of any of them.
 */
enum nka_path_state {
	NKA_PATH_GONE,
	NKA_PATH_NONE,
	NKA_PATH_RECONNECTING,
	NKA_PATH_UNVERIFIED,
	NKA_PATH_VERIFYING,
	NKA_PATH_FROZEN,
	NKA_PATH_READY,
};

/*
 * Only queue->work calls these three functions. If the result is NKA_PATH_READY, @path has
 * references that the caller has to drop with nka_path_put().
 */
enum nka_path_state nka_path_choose(struct nka_retry_queue *queue, struct gendisk *disk,
				    const struct gendisk *except, struct nka_path *path);
enum nka_path_state nka_path_choose_any(struct nka_retry_queue *queue, struct gendisk *disk,
					struct nka_path *path);
enum nka_path_state nka_path_of_request(struct nka_retry_queue *queue, struct request *rq,
					struct nka_path *path);

bool nka_path_still_ready(const struct nka_path *path);
bool nka_request_is_being_drained(struct request *rq);

/* This function may sleep. */
void nka_path_put(struct nka_path *path);

#endif
