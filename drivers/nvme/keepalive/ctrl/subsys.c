// SPDX-License-Identifier: GPL-2.0
/*
 * Which associations can speak for one another. A family can have a thousand, so
 * they are found by role or by CNTLID.
 */
#include <linux/hashtable.h>
#include <linux/jhash.h>
#include <linux/mutex.h>
#include <linux/slab.h>

#include "assoc.h"
#include "subsys.h"

#define to_assoc(node) rb_entry_safe(node, struct nka_assoc, member.by_cntlid)

static DEFINE_MUTEX(subsystems_lock);
static DEFINE_HASHTABLE(subsystems, 8);

static u32 key_of(const char *subsystem)
{
	return jhash(subsystem, strlen(subsystem), 0);
}

static struct nka_subsys *find(const char *subsystem, const char *host)
{
	struct nka_subsys *subsys;

	/* Unrelated subsystems share this name. */
	if (!strcmp(subsystem, NVME_DISC_SUBSYS_NAME))
		return NULL;
	/* With another host NQN, a reset would "succeed" with nothing reset. */
	hash_for_each_possible(subsystems, subsys, node, key_of(subsystem))
		if (!strcmp(subsys->subsystem, subsystem) && !strcmp(subsys->host, host))
			return subsys;
	return NULL;
}

static struct nka_subsys *create(const char *subsystem, const char *host)
{
	struct nka_subsys *subsys = kzalloc(sizeof(*subsys), GFP_NOIO);
	int role;

	if (!subsys)
		return NULL;
	for (role = 0; role < NKA_ROLE_COUNT; role++)
		INIT_LIST_HEAD(&subsys->roles[role]);
	INIT_LIST_HEAD(&subsys->kicked_sources);
	INIT_LIST_HEAD(&subsys->sources_to_kick);
	strscpy(subsys->subsystem, subsystem, sizeof(subsys->subsystem));
	strscpy(subsys->host, host, sizeof(subsys->host));
	hash_add(subsystems, &subsys->node, key_of(subsystem));
	return subsys;
}

/* NULL for want of memory. */
struct nka_subsys *nka_subsys_get(const char *subsystem, const char *host)
{
	struct nka_subsys *subsys;

	mutex_lock(&subsystems_lock);
	subsys = find(subsystem, host) ?: create(subsystem, host);
	if (subsys)
		subsys->users++;
	mutex_unlock(&subsystems_lock);
	return subsys;
}

void nka_subsys_put(struct nka_subsys *subsys)
{
	mutex_lock(&subsystems_lock);
	if (subsys && !--subsys->users) {
		hash_del(&subsys->node);
		kfree(subsys);
	}
	mutex_unlock(&subsystems_lock);
}

bool nka_has_role(const struct nka_assoc *assoc, enum nka_role role)
{
	return assoc->member.subsys && !list_empty(&assoc->member.roles[role]);
}

static void kick_first_untold(struct nka_subsys *subsys)
{
	if (!list_empty(&subsys->sources_to_kick))
		nka_ctrl_kick(list_first_entry(&subsys->sources_to_kick, struct nka_assoc, member.kick_node)->ctrl);
}

/* Has the work item of each run. They take turns, so that nobody holds the lock for long. */
void nka_subsys_kick_sources(struct nka_subsys *subsys)
{
	list_splice_tail_init(&subsys->kicked_sources, &subsys->sources_to_kick);
	kick_first_untold(subsys);
}

static void leave_the_line(struct nka_subsys_member *member)
{
	bool was_next = member->subsys->sources_to_kick.next == &member->kick_node;

	list_del(&member->kick_node);
	if (was_next)
		kick_first_untold(member->subsys);
}

/* From its work item. */
void nka_subsys_kick_next_source(struct nka_assoc *assoc)
{
	if (!nka_has_role(assoc, NKA_ROLE_SOURCE))
		return;
	leave_the_line(&assoc->member);
	list_add_tail(&assoc->member.kick_node, &assoc->member.subsys->kicked_sources);
}

/* Returns whether that is a change. Without a family it has no role. */
bool nka_set_role(struct nka_assoc *assoc, enum nka_role role, bool has_it)
{
	struct nka_subsys_member *member = &assoc->member;

	if (!member->subsys || nka_has_role(assoc, role) == has_it)
		return false;
	member->subsys->counts[role] += has_it ? 1 : -1;
	if (has_it)
		list_add_tail(&member->roles[role], &member->subsys->roles[role]);
	else
		list_del_init(&member->roles[role]);

	if (role == NKA_ROLE_SOURCE && has_it)
		list_add_tail(&member->kick_node, &member->subsys->kicked_sources);
	else if (role == NKA_ROLE_SOURCE)
		leave_the_line(member);
	return true;
}

void nka_role_move_tail(struct nka_assoc *assoc, enum nka_role role)
{
	if (nka_has_role(assoc, role))
		list_move_tail(&assoc->member.roles[role], &assoc->member.subsys->roles[role]);
}

/* Wakes the first association that waits for that; nka_query_run() wakes the next. */
void nka_subsys_wake_after_connect(struct nka_subsys *subsys)
{
	struct nka_assoc *first = list_first_entry_or_null(&subsys->roles[NKA_ROLE_AWAITS_CONNECT],
							   struct nka_assoc,
							   member.roles[NKA_ROLE_AWAITS_CONNECT]);

	if (first && !subsys->connecting)
		nka_ctrl_kick(first->ctrl);
}

void nka_subsys_set_connecting(struct nka_assoc *assoc, bool connecting)
{
	struct nka_subsys *subsys = assoc->ctrl->subsys_in_connect;

	if (assoc->member.connecting == connecting)
		return;
	assoc->member.connecting = connecting;
	subsys->connecting += connecting ? 1 : -1;
	if (connecting)
		return;
	subsys->connect_ended_at = ktime_get();
	nka_subsys_wake_after_connect(subsys);
}

/* Whether any association has been connecting at some moment from @since until now. */
bool nka_subsys_connected_since(const struct nka_subsys *subsys, ktime_t since)
{
	return subsys->connecting || subsys->connect_ended_at >= since;
}

static bool precedes(struct rb_node *node, const struct rb_node *other)
{
	return to_assoc(node)->member.cntlid < to_assoc(other)->member.cntlid;
}

static int compare(const void *cntlid, const struct rb_node *node)
{
	return *(const u16 *)cntlid - to_assoc(node)->member.cntlid;
}

/* Once it has both joined and been identified. Its CNTLID never changes. */
void nka_subsys_index(struct nka_assoc *assoc)
{
	struct nka_subsys_member *member = &assoc->member;

	if (!member->subsys || !assoc->params.identified || !RB_EMPTY_NODE(&member->by_cntlid))
		return;
	member->cntlid = assoc->params.id_ctrl.instance.cntlid;
	rb_add(&member->by_cntlid, &member->subsys->by_cntlid, precedes);
}

/* This and the next go through the associations that have @cntlid. */
struct nka_assoc *nka_first_with_cntlid(struct nka_subsys *subsys, u16 cntlid)
{
	return to_assoc(rb_find_first(&cntlid, &subsys->by_cntlid, compare));
}

struct nka_assoc *nka_next_with_cntlid(struct nka_assoc *assoc)
{
	return to_assoc(rb_next_match(&assoc->member.cntlid, &assoc->member.by_cntlid, compare));
}

struct nka_assoc *nka_subsys_find(struct nka_subsys *subsys, struct nka_assoc_ref ref)
{
	struct nka_assoc *assoc;

	for (assoc = nka_first_with_cntlid(subsys, ref.cntlid); assoc; assoc = nka_next_with_cntlid(assoc))
		if (assoc->id == ref.id)
			break;
	return assoc;
}

/* @subsys can be NULL, or the one that it has joined already. */
void nka_subsys_join(struct nka_assoc *assoc, struct nka_subsys *subsys)
{
	struct nka_subsys_member *member = &assoc->member;
	int role;

	if (!subsys || member->subsys)
		return;
	member->subsys = subsys;
	for (role = 0; role < NKA_ROLE_COUNT; role++)
		INIT_LIST_HEAD(&member->roles[role]);
	RB_CLEAR_NODE(&member->by_cntlid);
	nka_set_role(assoc, NKA_ROLE_MEMBER, true);
	nka_subsys_index(assoc);
	/* No log that was read until now has been checked for a namesake of this one. */
	if (assoc->params.identified)
		assoc->params.identified_at = ktime_get();
}

void nka_subsys_leave(struct nka_assoc *assoc)
{
	struct nka_subsys_member *member = &assoc->member;
	int role;

	for (role = 0; role < NKA_ROLE_COUNT; role++)
		nka_set_role(assoc, role, false);
	if (member->subsys && !RB_EMPTY_NODE(&member->by_cntlid))
		rb_erase(&member->by_cntlid, &member->subsys->by_cntlid);
	member->subsys = NULL;
}
