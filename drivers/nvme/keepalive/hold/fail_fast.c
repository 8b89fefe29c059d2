// SPDX-License-Identifier: GPL-2.0
/*
 * Finds a path for a fail-fast write that must not fail, because a newer write waits for it.
 *
 * dm-multipath and md react to an error by sending the write again, and the module cannot tell that
 * repeat from a new write. If a newer write to the same blocks is held behind the failed write, the
 * repeat would overwrite the newer data. So in that case the module does not report the error, and
 * retries the older write itself.
 */
#include "backlog.h"
#include "bios.h"
#include "fail_fast.h"

#define MAX_DISKS	8

/**
 * struct candidates - the disks through which a fail-fast write could be retried
 * @disks: the disks of the writes that are held behind the fail-fast write, and then the disk of
 *     the fail-fast write itself. Each has a reference.
 * @count: the number of entries in @disks
 * @has_newer_write: a write that is held behind the fail-fast write counts as newer, not as
 *     concurrent. That is so if it has already succeeded, was submitted after the fail-fast write
 *     was held, or is in the backlog (backlog.c). The fail-fast write then waits for a path instead
 *     of failing.
 */
struct candidates {
	struct gendisk *disks[MAX_DISKS];
	unsigned int count;
	bool has_newer_write;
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

/*
 * Fills in @candidates for @record. The list stays empty unless another write is held behind
 * @record. Other parts of the same split write do not count.
 */
static void find_candidates(struct nka_record *record, struct candidates *candidates)
{
	struct nka_retry_queue *queue = record->queue;
	struct nka_extent *extent = NULL;

	guard(nka_hold)();
	candidates->has_newer_write =
		nka_backlog_overlaps(nka_extent_sectors(&record->extent, queue->base));
	while ((extent = nka_extent_next_behind(&record->extent, extent))) {
		struct nka_record *behind = nka_record_of_extent(extent);

		if (nka_bios_share_a_write(&record->bios, &behind->bios))
			continue;
		add_candidate(candidates, behind->queue->disk);
		candidates->has_newer_write |= behind->succeeded_once ||
					    behind->submitted_at > record->held_at;
	}
	if (candidates->count || candidates->has_newer_write)
		add_candidate(candidates, queue->disk);
}

/**
 * nka_path_ahead_of_newer() - find a path for a fail-fast write, if a newer write waits for it
 * @record: the fail-fast write, whose recovery wait is over
 * @path: set if the result is NKA_PATH_READY
 *
 * The first choice is the disks that the overlapping writes were submitted to, and then the disk of
 * @record. The namespace's other paths come last, because the submitter may have reasons to avoid
 * them.
 *
 * Context: queue->work. May sleep.
 * Return: NKA_PATH_GONE if the caller should fail @record, and otherwise the state of the best
 * path.
 */
enum nka_path_state nka_path_ahead_of_newer(struct nka_record *record, struct nka_path *path)
{
	struct nka_retry_queue *queue = record->queue;
	enum nka_path_state state = NKA_PATH_GONE;
	struct candidates candidates = {};
	unsigned int i;

	/*
	 * Failing passthrough is safe: the error goes straight to the submitter, and no layer in
	 * between repeats the command.
	 */
	if (record->rq && blk_rq_is_passthrough(record->rq))
		return NKA_PATH_GONE;
	find_candidates(record, &candidates);
	for (i = 0; i < candidates.count && state != NKA_PATH_READY; i++)
		state = max(state, nka_path_choose(queue, candidates.disks[i], NULL, path));
	for (i = 0; i < candidates.count && state < NKA_PATH_VERIFYING; i++)
		state = max(state, nka_path_choose_any(queue, candidates.disks[i], path));
	for (i = 0; i < candidates.count; i++)
		put_device(disk_to_dev(candidates.disks[i]));
	return state >= NKA_PATH_VERIFYING || candidates.has_newer_write ? state : NKA_PATH_GONE;
}
