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

#define to_assoc(node) rb_entry_safe(node, struct nka_assoc, kin.by_cntlid)

static DEFINE_MUTEX(families_lock);
static DEFINE_HASHTABLE(families, 8);

static u32 key_of(const char *subsystem)
{
	return jhash(subsystem, strlen(subsystem), 0);
}

static struct nka_family *find(const char *subsystem, const char *host)
{
	struct nka_family *family;

	/* Unrelated subsystems share this name. */
	if (!strcmp(subsystem, NVME_DISC_SUBSYS_NAME))
		return NULL;
	/* With another host NQN, a reset would "succeed" with nothing reset. */
	hash_for_each_possible(families, family, node, key_of(subsystem))
		if (!strcmp(family->subsystem, subsystem) && !strcmp(family->host, host))
			return family;
	return NULL;
}

static struct nka_family *create(const char *subsystem, const char *host)
{
	struct nka_family *family = kzalloc(sizeof(*family), GFP_NOIO);
	int role;

	if (!family)
		return NULL;
	for (role = 0; role < NKA_ROLE_COUNT; role++)
		INIT_LIST_HEAD(&family->roles[role]);
	INIT_LIST_HEAD(&family->told);
	INIT_LIST_HEAD(&family->untold);
	strscpy(family->subsystem, subsystem, sizeof(family->subsystem));
	strscpy(family->host, host, sizeof(family->host));
	hash_add(families, &family->node, key_of(subsystem));
	return family;
}

/* NULL for want of memory. */
struct nka_family *nka_family_get(const char *subsystem, const char *host)
{
	struct nka_family *family;

	mutex_lock(&families_lock);
	family = find(subsystem, host) ?: create(subsystem, host);
	if (family)
		family->users++;
	mutex_unlock(&families_lock);
	return family;
}

void nka_family_put(struct nka_family *family)
{
	mutex_lock(&families_lock);
	if (family && !--family->users) {
		hash_del(&family->node);
		kfree(family);
	}
	mutex_unlock(&families_lock);
}

bool nka_has_role(const struct nka_assoc *assoc, enum nka_role role)
{
	return assoc->kin.family && !list_empty(&assoc->kin.roles[role]);
}

static void kick_first_untold(struct nka_family *family)
{
	if (!list_empty(&family->untold))
		nka_ctrl_kick(list_first_entry(&family->untold, struct nka_assoc, kin.news)->ctrl);
}

/* Has the work item of each run. They take turns, so that nobody holds the lock for long. */
void nka_family_tell_sources(struct nka_family *family)
{
	list_splice_tail_init(&family->told, &family->untold);
	kick_first_untold(family);
}

static void leave_the_line(struct nka_kin *kin)
{
	bool was_next = kin->family->untold.next == &kin->news;

	list_del(&kin->news);
	if (was_next)
		kick_first_untold(kin->family);
}

/* From its work item. */
void nka_family_pass_news_on(struct nka_assoc *assoc)
{
	if (!nka_has_role(assoc, NKA_ROLE_SOURCE))
		return;
	leave_the_line(&assoc->kin);
	list_add_tail(&assoc->kin.news, &assoc->kin.family->told);
}

/* Returns whether that is a change. Without a family it has no role. */
bool nka_set_role(struct nka_assoc *assoc, enum nka_role role, bool has_it)
{
	struct nka_kin *kin = &assoc->kin;

	if (!kin->family || nka_has_role(assoc, role) == has_it)
		return false;
	kin->family->counts[role] += has_it ? 1 : -1;
	if (has_it)
		list_add_tail(&kin->roles[role], &kin->family->roles[role]);
	else
		list_del_init(&kin->roles[role]);

	if (role == NKA_ROLE_SOURCE && has_it)
		list_add_tail(&kin->news, &kin->family->told);
	else if (role == NKA_ROLE_SOURCE)
		leave_the_line(kin);
	return true;
}

void nka_move_to_the_end(struct nka_assoc *assoc, enum nka_role role)
{
	if (nka_has_role(assoc, role))
		list_move_tail(&assoc->kin.roles[role], &assoc->kin.family->roles[role]);
}

/* Wakes the first association that waits for that; nka_query_poll() wakes the next. */
void nka_family_wake_after_connect(struct nka_family *family)
{
	struct nka_assoc *first = list_first_entry_or_null(&family->roles[NKA_ROLE_AWAITS_CONNECT],
							   struct nka_assoc,
							   kin.roles[NKA_ROLE_AWAITS_CONNECT]);

	if (first && !family->connecting)
		nka_ctrl_kick(first->ctrl);
}

void nka_family_set_connecting(struct nka_assoc *assoc, bool connecting)
{
	struct nka_family *family = assoc->ctrl->family_in_connect;

	if (assoc->kin.connecting == connecting)
		return;
	assoc->kin.connecting = connecting;
	family->connecting += connecting ? 1 : -1;
	if (connecting)
		return;
	family->connect_ended_at = ktime_get();
	nka_family_wake_after_connect(family);
}

/* Whether any association has been connecting at some moment from @since until now. */
bool nka_family_connected_since(const struct nka_family *family, ktime_t since)
{
	return family->connecting || family->connect_ended_at >= since;
}

static bool precedes(struct rb_node *node, const struct rb_node *other)
{
	return to_assoc(node)->kin.cntlid < to_assoc(other)->kin.cntlid;
}

static int compare(const void *cntlid, const struct rb_node *node)
{
	return *(const u16 *)cntlid - to_assoc(node)->kin.cntlid;
}

/* Once it has both joined and been identified. Its CNTLID never changes. */
void nka_family_index(struct nka_assoc *assoc)
{
	struct nka_kin *kin = &assoc->kin;

	if (!kin->family || !assoc->facts.identified || !RB_EMPTY_NODE(&kin->by_cntlid))
		return;
	kin->cntlid = assoc->facts.identity.instance.cntlid;
	rb_add(&kin->by_cntlid, &kin->family->by_cntlid, precedes);
}

/* This and the next go through the associations that have @cntlid. */
struct nka_assoc *nka_first_kin(struct nka_family *family, u16 cntlid)
{
	return to_assoc(rb_find_first(&cntlid, &family->by_cntlid, compare));
}

struct nka_assoc *nka_next_kin(struct nka_assoc *assoc)
{
	return to_assoc(rb_next_match(&assoc->kin.cntlid, &assoc->kin.by_cntlid, compare));
}

struct nka_assoc *nka_family_find(struct nka_family *family, struct nka_kin_ref ref)
{
	struct nka_assoc *assoc;

	for (assoc = nka_first_kin(family, ref.cntlid); assoc; assoc = nka_next_kin(assoc))
		if (assoc->id == ref.id)
			break;
	return assoc;
}

/* @family can be NULL, or the one that it has joined already. */
void nka_family_join(struct nka_assoc *assoc, struct nka_family *family)
{
	struct nka_kin *kin = &assoc->kin;
	int role;

	if (!family || kin->family)
		return;
	kin->family = family;
	for (role = 0; role < NKA_ROLE_COUNT; role++)
		INIT_LIST_HEAD(&kin->roles[role]);
	RB_CLEAR_NODE(&kin->by_cntlid);
	nka_set_role(assoc, NKA_ROLE_MEMBER, true);
	nka_family_index(assoc);
	/* No log that was read until now has been checked for a namesake of this one. */
	if (assoc->facts.identified)
		assoc->facts.identified_at = ktime_get();
}

void nka_family_leave(struct nka_assoc *assoc)
{
	struct nka_kin *kin = &assoc->kin;
	int role;

	for (role = 0; role < NKA_ROLE_COUNT; role++)
		nka_set_role(assoc, role, false);
	if (kin->family && !RB_EMPTY_NODE(&kin->by_cntlid))
		rb_erase(&kin->by_cntlid, &kin->family->by_cntlid);
	kin->family = NULL;
}
