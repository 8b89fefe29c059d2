// SPDX-License-Identifier: GPL-2.0
/*
 * Asks the controller whether an NSID still names the same namespace, for a held
 * request that may keep nvme-core's scan from doing so. The answer is not stored:
 * until a scan runs, notices of further changes are masked.
 */
#include <linux/slab.h>

#include "admin.h"
#include "link.h"
#include "sameness.h"

#define RETRY_NS	NSEC_PER_SEC

struct question {
	struct nka_command command;
	struct kref ref;		/* the asker's and the command's */
	struct completion answered;
	struct nka_link *link;		/* so that unloading waits for the command */
	int status;
};

/* With a Namespace Identification Descriptor list. An identifier never seen is no evidence. */
static enum nka_sameness compare(const struct nvme_ns_ids *ids, const u8 *list)
{
	const struct {
		const void *value;
		u8 bytes;
	} known[] = {
		[NVME_NIDT_EUI64] = { ids->eui64, sizeof(ids->eui64) },
		[NVME_NIDT_NGUID] = { ids->nguid, sizeof(ids->nguid) },
		[NVME_NIDT_UUID] = { &ids->uuid, sizeof(ids->uuid) },
	};
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;
	const struct nvme_ns_id_desc *each;
	size_t at;

	for (at = 0; at + sizeof(*each) + U8_MAX <= NVME_IDENTIFY_DATA_SIZE;
	     at += sizeof(*each) + each->nidl) {
		each = (const void *)list + at;
		if (!each->nidl)
			break;
		if (each->nidt >= ARRAY_SIZE(known) || each->nidl != known[each->nidt].bytes ||
		    !memchr_inv(known[each->nidt].value, 0, each->nidl))
			continue;
		if (memcmp(known[each->nidt].value, each + 1, each->nidl))
			return NKA_DIFFERENT;
		sameness = NKA_SAME;
	}
	return sameness;
}

static void free_question(struct kref *ref)
{
	struct question *question = container_of(ref, struct question, ref);
	struct nka_link *link = question->link;

	kfree(question->command.buffer);
	kfree(question);
	nka_link_put(link);
}

static void answered(struct nka_command *command, int status, u32 dw0, bool seen)
{
	struct question *question = container_of(command, struct question, command);

	atomic_dec(&question->link->identities.questions);
	question->status = status;
	complete(&question->answered);
	kref_put(&question->ref, free_question);
}

/* The caller has a reference to @link. */
static struct question *send_question(struct nka_link *link, u32 nsid)
{
	struct question *question = kzalloc(sizeof(*question), GFP_NOIO);
	void *list = kzalloc(NVME_IDENTIFY_DATA_SIZE, GFP_NOIO);
	u32 association = READ_ONCE(link->association);

	if (!question || !list || !association) {
		kfree(question);
		kfree(list);
		return NULL;
	}
	question->command = (struct nka_command) {
		.sqe.identify.opcode = nvme_admin_identify,
		.sqe.identify.nsid = cpu_to_le32(nsid),
		.sqe.identify.cns = NVME_ID_CNS_NS_DESC_LIST,
		.buffer = list,
		.bytes = NVME_IDENTIFY_DATA_SIZE,
		.done = answered,
	};
	kref_init(&question->ref);
	kref_get(&question->ref);
	init_completion(&question->answered);
	refcount_inc(&link->users);
	question->link = link;
	atomic_inc(&link->identities.questions);
	nka_link_submit(link, association, &question->command);
	return question;
}

static enum nka_sameness ask(struct nka_link *link, struct nvme_ns *ns, bool in_a_hurry)
{
	u64 doubted_ns = READ_ONCE(link->identities.doubted_ns);
	struct question *question = send_question(link, ns->head->ns_id);
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;
	bool done;

	if (!question)
		return NKA_SAMENESS_UNKNOWN;
	do {
		done = wait_for_completion_timeout(&question->answered, HZ);
	} while (!done && !in_a_hurry);

	/* A notice can overtake the answer. */
	if (done && !question->status && doubted_ns == READ_ONCE(link->identities.doubted_ns))
		sameness = compare(&ns->head->ids, question->command.buffer);
	else if (done && question->status == NVME_SC_INVALID_NS)
		sameness = NKA_DIFFERENT;
	kref_put(&question->ref, free_question);
	return sameness;
}

/* @in_a_hurry waits a second for the answer, rather than admin_timeout. */
enum nka_sameness nka_sameness_ask(struct nvme_ns *ns, bool in_a_hurry)
{
	enum nka_sameness sameness = NKA_SAMENESS_UNKNOWN;
	struct nka_link *link = nka_link_get(ns->ctrl);
	unsigned long index = ns->head->ns_id - 1;
	void *failed;

	if (!link)
		return NKA_SAMENESS_UNKNOWN;
	failed = xa_load(&link->identities.ask_failed, index);
	if (!failed || ktime_get_ns() - xa_to_value(failed) > RETRY_NS) {
		sameness = ask(link, ns, in_a_hurry);
		if (sameness == NKA_SAMENESS_UNKNOWN)
			xa_store(&link->identities.ask_failed, index, xa_mk_value(ktime_get_ns()),
				 GFP_NOIO);
	}
	nka_link_put(link);
	return sameness;
}
