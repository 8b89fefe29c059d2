// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Verifying a namespace
 *
 * While a write is held, the subsystem can give its NSID to another volume. nvme-core notices
 * that only in a scan, and sends I/O down the path meanwhile. A scan also proves little: after
 * an error it keeps the namespace, and a held request can block it.
 *
 * So each attempt goes only to a path that is known to name the same namespace:
 *
 * - A path that has been live since before the write was submitted, with no notice of a
 *   changed namespace, needs nothing more.
 * - On any other path the module sends its own Identify, and compares the identifiers with
 *   those that nvme-core had when the write was held.
 *
 * shadow->ns_generation changes with each new association and each notice, and an answer
 * counts only for the generation in which it was asked for. It also counts only briefly,
 * because the controller sends no further notice until a scan has cleared the last.
 *
 * Nothing here waits for an answer. The list of checks belongs to queue->work; an Identify's
 * completion sets its check's result under nka_hold_lock, and kicks the queue.
 */
#include <linux/mempool.h>

#include "host/admin_submit.h"
#include "ns_verify.h"

/* How long an answer counts */
#define VALID_JIFFIES		(HZ / 2)
/* How long an answer is worth waiting for, and the pause after an error */
#define PATIENCE_JIFFIES	HZ
#define RESERVED_CHECKS		8
#define NO_WAIT			(GFP_NOWAIT | __GFP_NOWARN)

/* One Identify, and then its result */
struct ns_check {
	struct nka_admin_request command;
	struct list_head node;		/* in queue->checks */
	struct nka_retry_queue *queue;
	struct nka_shadow *shadow;		/* with a reference until the answer; then only compared */
	u32 generation;
	enum nka_ns_match match;	/* NKA_NS_ASKED until the answer */
	unsigned long since;		/* when it was sent, and then when it was answered */
};

static mempool_t check_pool, buffer_pool;

/* An identifier that either side lacks is no evidence. A difference outweighs any match. */
static enum nka_ns_match compare_id(enum nka_ns_match so_far, const void *known,
				    const void *reported, size_t bytes)
{
	if (so_far == NKA_NS_DIFFERENT || !memchr_inv(known, 0, bytes) ||
	    !memchr_inv(reported, 0, bytes))
		return so_far;
	return memcmp(known, reported, bytes) ? NKA_NS_DIFFERENT : NKA_NS_SAME;
}

static enum nka_ns_match compare_descriptors(const struct nvme_ns_ids *ids, const u8 *list)
{
	const struct {
		const void *value;
		u8 bytes;
	} known[] = {
		[NVME_NIDT_EUI64] = { ids->eui64, sizeof(ids->eui64) },
		[NVME_NIDT_NGUID] = { ids->nguid, sizeof(ids->nguid) },
		[NVME_NIDT_UUID] = { &ids->uuid, sizeof(ids->uuid) },
	};
	enum nka_ns_match match = NKA_NS_UNKNOWN;
	const struct nvme_ns_id_desc *each;
	size_t at;

	for (at = 0; at + sizeof(*each) + U8_MAX <= NVME_IDENTIFY_DATA_SIZE;
	     at += sizeof(*each) + each->nidl) {
		each = (const void *)list + at;
		if (!each->nidl)
			break;
		if (each->nidt < ARRAY_SIZE(known) && each->nidl == known[each->nidt].bytes)
			match = compare_id(match, known[each->nidt].value, each + 1, each->nidl);
	}
	return match;
}

static enum nka_ns_match compare_namespace(const struct nvme_ns_ids *ids,
					   const struct nvme_id_ns *id)
{
	/* The data of an inactive NSID is all zeroes. */
	enum nka_ns_match match = id->ncap ? NKA_NS_UNKNOWN : NKA_NS_DIFFERENT;

	match = compare_id(match, ids->eui64, id->eui64, sizeof(id->eui64));
	return compare_id(match, ids->nguid, id->nguid, sizeof(id->nguid));
}

static void identify_done(struct nka_admin_request *command, int status, u32 dw0, bool seen)
{
	struct ns_check *check = container_of(command, struct ns_check, command);
	struct nka_retry_queue *queue = check->queue;
	enum nka_ns_match match = NKA_NS_UNKNOWN;
	struct nka_shadow *shadow = check->shadow;

	if (status == NVME_SC_INVALID_NS)
		match = NKA_NS_DIFFERENT;
	else if (!status && command->sqe.identify.cns == NVME_ID_CNS_NS)
		match = compare_namespace(&queue->ids, command->buffer);
	else if (!status)
		match = compare_descriptors(&queue->ids, command->buffer);
	mempool_free(command->buffer, &buffer_pool);

	/* After a failed scan, nvme-core would keep that path for ever. */
	if (match == NKA_NS_DIFFERENT)
		nka_queue_if_live(shadow->ctrl, &shadow->ctrl->scan_work);
	atomic_dec(&shadow->nr_identifies);
	nka_shadow_put(shadow);

	guard(nka_hold)();
	check->match = match;
	check->since = jiffies;
	nka_retry_queue_kick(queue);
}

/*
 * Only the descriptor list has a UUID, but controllers before NVMe 1.3 have no such list.
 * For a namespace without a UUID, the two kinds of Identify take turns until one answers.
 */
static u8 next_cns(struct nka_retry_queue *queue)
{
	if (!uuid_is_null(&queue->ids.uuid) || queue->nr_failed_checks % 2)
		return NVME_ID_CNS_NS_DESC_LIST;
	return NVME_ID_CNS_NS;
}

static bool send_identify(struct nka_retry_queue *queue, struct nka_shadow *shadow, u32 generation)
{
	struct ns_check *check = mempool_alloc(&check_pool, NO_WAIT);
	void *buffer = mempool_alloc(&buffer_pool, NO_WAIT);
	u32 association = READ_ONCE(shadow->association);

	if (!check || !buffer || !association) {
		mempool_free(check, &check_pool);
		mempool_free(buffer, &buffer_pool);
		return false;
	}
	*check = (struct ns_check) {
		.command.sqe.identify.opcode = nvme_admin_identify,
		.command.sqe.identify.nsid = cpu_to_le32(queue->nsid),
		.command.sqe.identify.cns = next_cns(queue),
		.command.buffer = memset(buffer, 0, NVME_IDENTIFY_DATA_SIZE),
		.command.bytes = NVME_IDENTIFY_DATA_SIZE,
		.command.done = identify_done,
		.queue = queue,
		.shadow = shadow,
		.generation = generation,
		.match = NKA_NS_ASKED,
		.since = jiffies,
	};
	list_add(&check->node, &queue->checks);
	refcount_inc(&shadow->users);
	atomic_inc(&shadow->nr_identifies);
	nka_admin_submit(shadow, association, &check->command);
	return true;
}

static void free_check(struct ns_check *check)
{
	list_del(&check->node);
	mempool_free(check, &check_pool);
}

/* Frees the answers that no longer count. Without a record, none does. */
void nka_ns_verify_prune(struct nka_retry_queue *queue)
{
	struct ns_check *check, *next;

	guard(nka_hold)();
	list_for_each_entry_safe(check, next, &queue->checks, node) {
		bool failed = check->match == NKA_NS_UNKNOWN;
		unsigned long expires = check->since + (failed ? PATIENCE_JIFFIES : VALID_JIFFIES);

		if (check->match == NKA_NS_ASKED || (queue->users && time_before(jiffies, expires)))
			continue;
		queue->nr_failed_checks += failed;
		free_check(check);
	}
}

/* Returns false if there is no check for this path, and so a new Identify may be sent. */
static bool look_up_check(struct nka_retry_queue *queue, struct nka_path *path,
			  enum nka_ns_match *match)
{
	struct ns_check *check;

	guard(nka_hold)();
	list_for_each_entry(check, &queue->checks, node) {
		if (check->shadow != path->shadow)
			continue;
		if (check->match != NKA_NS_ASKED && check->generation != path->generation) {
			free_check(check);
			return false;
		}
		*match = check->match;
		if (*match == NKA_NS_ASKED && time_after(jiffies, check->since + PATIENCE_JIFFIES))
			*match = NKA_NS_UNKNOWN;
		path->expires = check->since + VALID_JIFFIES;
		return true;
	}
	return false;
}

static bool has_identifiers(const struct nvme_ns_ids *ids)
{
	return !uuid_is_null(&ids->uuid) || memchr_inv(ids->eui64, 0, sizeof(ids->eui64)) ||
	       memchr_inv(ids->nguid, 0, sizeof(ids->nguid));
}

static bool undisturbed_since(struct nka_shadow *shadow, unsigned long jiffy)
{
	return READ_ONCE(shadow->ns_changed_at) < jiffy &&
	       !test_bit(NVME_AER_NOTICE_NS_CHANGED, &shadow->ctrl->events);
}

/**
 * nka_ns_verify() - find out whether a path names the namespace of a queue's records
 * @queue: the queue
 * @ns: the path, whose controller can take admin commands
 * @may_ask: send an Identify if the answer is not known
 * @path: the caller has set its shadow and, before it looked at the controller's state,
 *	its generation. This function sets when the result expires.
 *
 * Context: queue->work. May sleep, but does not wait for the controller.
 * Return: what is known now.
 */
enum nka_ns_match nka_ns_verify(struct nka_retry_queue *queue, struct nvme_ns *ns, bool may_ask,
				struct nka_path *path)
{
	enum nka_ns_match match;

	if (ns->head->ns_id != queue->nsid ||
	    memcmp(&ns->head->ids, &queue->ids, sizeof(queue->ids)))
		return NKA_NS_DIFFERENT;

	/* Without identifiers, nvme-core's scan has nothing to compare either. */
	path->expires = jiffies + VALID_JIFFIES;
	if (!has_identifiers(&queue->ids) ||
	    undisturbed_since(path->shadow, READ_ONCE(queue->first_submitted)))
		return NKA_NS_SAME;

	if (look_up_check(queue, path, &match))
		return match;
	if (may_ask && send_identify(queue, path->shadow, path->generation))
		return NKA_NS_ASKED;
	return NKA_NS_UNKNOWN;
}

/* Call nka_ns_verify_exit() even if this fails. */
int nka_ns_verify_init(void)
{
	return mempool_init_kmalloc_pool(&check_pool, RESERVED_CHECKS, sizeof(struct ns_check)) ?:
	       mempool_init_kmalloc_pool(&buffer_pool, RESERVED_CHECKS, NVME_IDENTIFY_DATA_SIZE);
}

void nka_ns_verify_exit(void)
{
	mempool_exit(&buffer_pool);
	mempool_exit(&check_pool);
}
