// SPDX-License-Identifier: GPL-2.0
/* Checks that a path's NSID still names the namespace that a held write was meant for. */

/**
 * DOC: Verifying a namespace
 *
 * While a write is held, the subsystem can give the write's namespace ID (NSID) to another volume.
 * nvme-core notices that only in a scan, and sends I/O down the path meanwhile. Waiting for a scan
 * is not enough either: a scan that meets an error keeps the namespace, and a held request can
 * block a scan.
 *
 * So an attempt goes only to a path that is known to name the same namespace:
 *
 * 1. queue->work calls nka_ns_verify() for each path that it considers.
 * 2. The path needs no further check if it has been live since before the retry queue's oldest
 *    write was submitted, and has had no notice of changed namespaces since then. A namespace that
 *    has no identifiers cannot be checked, and is accepted too.
 * 3. On any other path, send_identify() sends an Identify command. A "check" (&struct ns_check) is
 *    that command, and later its result. Nothing waits for the answer.
 * 4. identify_done() compares the reported identifiers (UUID, NGUID and EUI-64) with those that
 *    nvme-core had when the retry queue was created, and kicks queue->work.
 * 5. The next nka_ns_verify() for the path returns that result, until nka_ns_verify_prune() frees
 *    the check.
 *
 * shadow->ns_generation changes with each new association and each notice of changed namespaces. A
 * result counts only for the generation in which its Identify was sent. It also counts only for
 * VALID_JIFFIES, because a change can go unannounced: the controller sends no further notice until
 * a scan has cleared the previous notice.
 *
 * Locking: only queue->work adds checks to queue->checks or removes them. identify_done() runs in
 * any context, and sets the result of its check under nka_hold_lock. queue->work reads results
 * under the same lock, and never frees a check whose Identify is outstanding.
 */
#include <linux/mempool.h>

#include "host/admin_submit.h"
#include "ns_verify.h"

/* For how long a path counts as verified, before it has to be verified again */
#define VALID_JIFFIES		(HZ / 2)
/*
 * An Identify that is unanswered for this long gives NKA_NS_UNKNOWN, so that other paths are tried.
 * This is also the pause before an Identify that has failed is repeated.
 */
#define IDENTIFY_WAIT_JIFFIES	HZ
#define RESERVED_CHECKS		8
#define NO_WAIT			(GFP_NOWAIT | __GFP_NOWARN)

/**
 * struct ns_check - one Identify command on one path, and then its result
 * @command: the Identify
 * @node: in queue->checks
 * @queue: the retry queue whose namespace is being verified
 * @shadow: the path's controller. The check has a reference until the Identify completes, and after
 *     that the pointer is only compared.
 * @generation: shadow->ns_generation from before the Identify was sent
 * @match: NKA_NS_PENDING until the Identify completes, and then the result
 * @since: in jiffies: when the Identify was sent, while @match is NKA_NS_PENDING; after that, when
 *     the Identify completed
 */
struct ns_check {
	struct nka_admin_request command;
	struct list_head node;
	struct nka_retry_queue *queue;
	struct nka_shadow *shadow;
	u32 generation;
	enum nka_ns_match match;
	unsigned long since;
};

static mempool_t check_pool, buffer_pool;

/*
 * Compares one identifier, and returns the result combined with @so_far, the result for the
 * previous identifiers. An identifier that is all zeroes on either side is absent, and changes
 * nothing. One identifier that differs gives NKA_NS_DIFFERENT, even if others match.
 */
static enum nka_ns_match compare_id(enum nka_ns_match so_far, const void *known,
				    const void *reported, size_t bytes)
{
	if (so_far == NKA_NS_DIFFERENT || !memchr_inv(known, 0, bytes) ||
	    !memchr_inv(reported, 0, bytes))
		return so_far;
	return memcmp(known, reported, bytes) ? NKA_NS_DIFFERENT : NKA_NS_SAME;
}

/* Compares @ids with a Namespace Identification Descriptor list. */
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
	/* A capacity of 0 means an inactive NSID, for which Identify Namespace returns zeroes. */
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

	/*
	 * Start a rescan, so that nvme-core removes the path. If nvme-core's own scan has failed,
	 * nothing else would ever remove the path.
	 */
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
 * Chooses which data the next Identify asks for (its CNS field). A UUID is reported only in the
 * descriptor list, so a namespace with a UUID always needs that list. Controllers before NVMe 1.3
 * have no such list. So for a namespace without a UUID, start with Identify Namespace, and switch
 * between the two after each Identify that gives no usable answer.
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
		.match = NKA_NS_PENDING,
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

/*
 * Frees each struct ns_check of @queue whose Identify has completed and whose result has expired.
 * If @queue has no users left, also frees the results that have not expired, so that the queue
 * itself can be freed.
 */
void nka_ns_verify_prune(struct nka_retry_queue *queue)
{
	struct ns_check *check, *next;

	guard(nka_hold)();
	list_for_each_entry_safe(check, next, &queue->checks, node) {
		bool failed = check->match == NKA_NS_UNKNOWN;
		unsigned long expires = check->since +
					(failed ? IDENTIFY_WAIT_JIFFIES : VALID_JIFFIES);

		if (check->match == NKA_NS_PENDING ||
		    (queue->users && time_before(jiffies, expires)))
			continue;
		queue->nr_failed_checks += failed;
		free_check(check);
	}
}

/*
 * Looks in queue->checks for an Identify, outstanding or completed, on the controller of @path. If
 * it finds one, sets *@match and path->expires, and returns true. Otherwise returns false, and the
 * caller may send a new Identify. A completed Identify from another ns_generation does not count,
 * and its struct ns_check is freed here.
 */
static bool look_up_check(struct nka_retry_queue *queue, struct nka_path *path,
			  enum nka_ns_match *match)
{
	struct ns_check *check;

	guard(nka_hold)();
	list_for_each_entry(check, &queue->checks, node) {
		if (check->shadow != path->shadow)
			continue;
		if (check->match != NKA_NS_PENDING && check->generation != path->generation) {
			free_check(check);
			return false;
		}
		*match = check->match;
		if (*match == NKA_NS_PENDING &&
		    time_after(jiffies, check->since + IDENTIFY_WAIT_JIFFIES))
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

/*
 * Whether the controller has neither reconnected nor announced changed namespaces in or after
 * @jiffy, and nvme-core has no such notice that is still waiting for a scan.
 */
static bool nsids_unchanged_since(struct nka_shadow *shadow, unsigned long jiffy)
{
	return READ_ONCE(shadow->ns_changed_at) < jiffy &&
	       !test_bit(NVME_AER_NOTICE_NS_CHANGED, &shadow->ctrl->events);
}

/**
 * nka_ns_verify() - find out whether a path names the namespace of a retry queue's records
 * @queue: the retry queue
 * @ns: the path, whose controller can take admin commands
 * @may_identify: send an Identify if the result is not known
 * @path: the caller has set path->shadow and path->generation. It must have read the generation
 *     before it read the controller's state. This function sets path->expires.
 *
 * Context: queue->work. May sleep, but does not wait for the controller.
 * Return: the answer as far as it is known now; see &enum nka_ns_match.
 */
enum nka_ns_match nka_ns_verify(struct nka_retry_queue *queue, struct nvme_ns *ns,
				bool may_identify, struct nka_path *path)
{
	enum nka_ns_match match;

	if (ns->head->ns_id != queue->nsid ||
	    memcmp(&ns->head->ids, &queue->ids, sizeof(queue->ids)))
		return NKA_NS_DIFFERENT;

	/*
	 * No Identify is needed if the NSID cannot have changed since the oldest write was
	 * submitted. A namespace without identifiers is accepted too, because there is nothing to
	 * compare. nvme-core's own scan could not detect a change either.
	 */
	path->expires = jiffies + VALID_JIFFIES;
	if (!has_identifiers(&queue->ids) ||
	    nsids_unchanged_since(path->shadow, READ_ONCE(queue->first_submitted)))
		return NKA_NS_SAME;

	if (look_up_check(queue, path, &match))
		return match;
	if (may_identify && send_identify(queue, path->shadow, path->generation))
		return NKA_NS_PENDING;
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
