// SPDX-License-Identifier: GPL-2.0
/*
 * Finds a path for a fail-fast write that must not fail.
 *
 * dm-multipath and md answer an error by sending the write again, which the module could not
 * tell from a new write. If a newer write to the same blocks is held behind the failed write,
 * that repeat would overwrite it. So the module then retries the older write itself.
 */
#include "backlog.h"
#include "bios.h"
#include "fail_fast.h"

#define MAX_DISKS	8

/* The disks of the writes behind a record, and then the record's own, each with a reference */
struct candidates {
	struct gendisk *disks[MAX_DISKS];
	unsigned int count;
	bool worth_a_wait;	/* a write behind was not outstanding together with the record */
};

static void add_candidate(struct candidates *candidates, struct gendisk *disk)
{
	unsigned int i;

	for (i = 0; i < candidates->count; i++)
		if (candidates->disks[i] == disk)
			return;
	if (candidates->count == MAX_DISKS)
		return;
	get_device(disk_to_dev(disk));
	candidates->disks[candidates->count++] = disk;
}

/* Finds none unless another write is held behind @record. */
static void find_candidates(struct nka_record *record, struct candidates *candidates)
{
	struct nka_retry_queue *queue = record->queue;
	struct nka_extent *extent = NULL;

	guard(nka_hold)();
	candidates->worth_a_wait =
		nka_backlog_overlaps(nka_extent_sectors(&record->extent, queue->base));
	while ((extent = nka_extent_next_behind(&record->extent, extent))) {
		struct nka_record *behind = nka_record_of_extent(extent);

		if (nka_bios_share_a_write(&record->bios, &behind->bios))
			continue;
		add_candidate(candidates, behind->queue->disk);
		candidates->worth_a_wait |= behind->succeeded_once ||
					    behind->submitted_at > record->held_at;
	}
	if (candidates->count || candidates->worth_a_wait)
		add_candidate(candidates, queue->disk);
}

/**
 * nka_path_ahead_of_newer() - find a path for a fail-fast write, if a newer write waits for it
 * @record: the fail-fast write, whose wait is over
 * @path: set if the result is NKA_PATH_READY
 *
 * The paths that the submitter has used come first, since it may have reasons to avoid others.
 *
 * Context: queue->work.
 * Return: NKA_PATH_GONE if @record may fail, and otherwise the state of the best path.
 */
enum nka_path_state nka_path_ahead_of_newer(struct nka_record *record, struct nka_path *path)
{
	struct nka_retry_queue *queue = record->queue;
	enum nka_path_state state = NKA_PATH_GONE;
	struct candidates candidates = {};
	unsigned int i;

	/* Nobody repeats passthrough behind its submitter's back. */
	if (record->rq && blk_rq_is_passthrough(record->rq))
		return NKA_PATH_GONE;
	find_candidates(record, &candidates);
	for (i = 0; i < candidates.count && state != NKA_PATH_READY; i++)
		state = max(state, nka_path_choose(queue, candidates.disks[i], NULL, path));
	for (i = 0; i < candidates.count && state < NKA_PATH_VERIFYING; i++)
		state = max(state, nka_path_choose_any(queue, candidates.disks[i], path));
	for (i = 0; i < candidates.count; i++)
		put_device(disk_to_dev(candidates.disks[i]));
	return state >= NKA_PATH_VERIFYING || candidates.worth_a_wait ? state : NKA_PATH_GONE;
}
