// SPDX-License-Identifier: GPL-2.0
/* Groups associations by NVM subsystem and host, and finds them by role or by controller ID. */
#include <linux/hashtable.h>
#include <linux/jhash.h>
#include <linux/mutex.h>
#include <linux/slab.h>

#include "assoc.h"
#include "subsys.h"

/**
 * DOC: Subsystems
 *
 * Fast recovery ends the wait of a lost association when another controller, the "source", proves
 * that the lost controller has stopped or has noticed the loss. Such proof is valid only between
 * controllers of the same NVM subsystem that were connected with the same host NQN (NVMe Qualified
 * Name). A struct nka_subsys stands for one such pair of subsystem NQN and host NQN, and its
 * associations are its "members".
 *
 * A controller's first association joins when it goes live, because only then has nvme-core read
 * the subsystem's NQN. Later associations join as soon as they open. A member leaves just before
 * it is freed.
 *
 * A subsystem can have a thousand members, and all work on them is done under the global
 * spinlock nka_lock. Three things avoid long walks over the members:
 *
 * - Members are kept on one list for each &enum nka_role, such as "is a source" or "is waiting".
 * - Members are kept in a tree sorted by controller ID (CNTLID), which is how log pages name a
 *   controller. Several members can have the same CNTLID, for example a lost association and its
 *   successor.
 * - When every source has to react to a change, nka_subsys_kick_sources() queues ("kicks") only the
 *   first source's work item. Each source's work item then kicks the next source, in
 *   nka_subsys_kick_next_source().
 *
 * A subsystem also counts the associations that are connecting. A target query asks whether a
 * CNTLID exists, and its answer is ambiguous while a new controller may have been given that
 * CNTLID.
 *
 * The mutex subsystems_lock protects the hash table of subsystems and nka_subsys.users. The two
 * NQNs never change. nka_lock protects everything else.
 */

#define to_assoc(node) rb_entry_safe(node, struct nka_assoc, member.by_cntlid)

static DEFINE_MUTEX(subsystems_lock);
static DEFINE_HASHTABLE(subsystems, 8);

static u32 subsys_hash_key(const char *subsystem)
{
	return jhash(subsystem, strlen(subsystem), 0);
}

static struct nka_subsys *lookup_subsys(const char *subsystem, const char *host)
{
	struct nka_subsys *subsys;

	/*
	 * Unrelated discovery subsystems all use the well-known discovery NQN, so never share a
	 * struct nka_subsys under that name.
	 */
	if (!strcmp(subsystem, NVME_DISC_SUBSYS_NAME))
		return NULL;
	/*
	 * The host NQN has to match too. A Cross-Controller Reset that names a controller of
	 * another host NQN reports success without resetting anything (section 8.3.3.1), which
	 * would be a false proof.
	 */
	hash_for_each_possible(subsystems, subsys, node, subsys_hash_key(subsystem))
		if (!strcmp(subsys->subsystem, subsystem) && !strcmp(subsys->host, host))
			return subsys;
	return NULL;
}

static struct nka_subsys *create_subsys(const char *subsystem, const char *host)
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
	hash_add(subsystems, &subsys->node, subsys_hash_key(subsystem));
	return subsys;
}

/**
 * nka_subsys_get() - find or create a subsystem, and take a reference to it
 * @subsystem: the subsystem's NQN
 * @host: the host's NQN
 *
 * Context: May sleep. The caller must not hold nka_lock.
 * Return: the subsystem, or NULL if there is no memory.
 */
struct nka_subsys *nka_subsys_get(const char *subsystem, const char *host)
{
	struct nka_subsys *subsys;

	mutex_lock(&subsystems_lock);
	subsys = lookup_subsys(subsystem, host) ?: create_subsys(subsystem, host);
	if (subsys)
		subsys->users++;
	mutex_unlock(&subsystems_lock);
	return subsys;
}

/**
 * nka_subsys_put() - drop a reference to a subsystem, and free the subsystem if it was the last
 * @subsys: the subsystem, or NULL
 *
 * Context: May sleep. The caller must not hold nka_lock.
 */
void nka_subsys_put(struct nka_subsys *subsys)
{
	mutex_lock(&subsystems_lock);
	if (subsys && !--subsys->users) {
		hash_del(&subsys->node);
		kfree(subsys);
	}
	mutex_unlock(&subsystems_lock);
}

/**
 * nka_has_role() - test whether an association has a role in its subsystem
 * @assoc: the association
 * @role: the role
 *
 * Context: The caller holds nka_lock.
 * Return: true if @assoc has joined a subsystem and is on its list for @role.
 */
bool nka_has_role(const struct nka_assoc *assoc, enum nka_role role)
{
	lockdep_assert_held(&nka_lock);
	return assoc->member.subsys && !list_empty(&assoc->member.roles[role]);
}

static void kick_first_pending_source(struct nka_subsys *subsys)
{
	if (!list_empty(&subsys->sources_to_kick))
		nka_ctrl_kick(list_first_entry(&subsys->sources_to_kick, struct nka_assoc,
					       member.kick_node)->ctrl);
}

/**
 * nka_subsys_kick_sources() - make the work item of every source in a subsystem run
 * @subsys: the subsystem
 *
 * This function queues only the first source's work item. Each source's work item then queues the
 * next source's, so that nka_lock is never held for a walk over all sources.
 *
 * Context: The caller holds nka_lock.
 */
void nka_subsys_kick_sources(struct nka_subsys *subsys)
{
	lockdep_assert_held(&nka_lock);
	list_splice_tail_init(&subsys->kicked_sources, &subsys->sources_to_kick);
	kick_first_pending_source(subsys);
}

/*
 * Take a source off kicked_sources or sources_to_kick. The sources on sources_to_kick run one after
 * another, each queueing the next one's work item. So if this source was first on that list, queue
 * the work item of the new first source, or the chain would stop.
 */
static void remove_from_kick_list(struct nka_subsys_member *member)
{
	bool was_next = member->subsys->sources_to_kick.next == &member->kick_node;

	list_del(&member->kick_node);
	if (was_next)
		kick_first_pending_source(member->subsys);
}

/**
 * nka_subsys_kick_next_source() - note that a source's work item has run, and queue the next one's
 * @assoc: an association of the controller whose work item is running. Nothing happens unless
 *	@assoc is a source.
 *
 * Context: The caller holds nka_lock.
 */
void nka_subsys_kick_next_source(struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	if (!nka_has_role(assoc, NKA_ROLE_SOURCE))
		return;
	remove_from_kick_list(&assoc->member);
	list_add_tail(&assoc->member.kick_node, &assoc->member.subsys->kicked_sources);
}

/**
 * nka_set_role() - give an association a role in its subsystem, or take the role away
 * @assoc: the association. Nothing happens if it has not joined a subsystem.
 * @role: the role
 * @has_it: whether @assoc should have @role
 *
 * Context: The caller holds nka_lock.
 * Return: true if the call changed anything.
 */
bool nka_set_role(struct nka_assoc *assoc, enum nka_role role, bool has_it)
{
	struct nka_subsys_member *member = &assoc->member;

	lockdep_assert_held(&nka_lock);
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
		remove_from_kick_list(member);
	return true;
}

/**
 * nka_role_move_tail() - move an association to the end of a role's list
 * @assoc: the association. Nothing happens if it does not have @role.
 * @role: the role
 *
 * A search examines only the first NKA_LOOK_AHEAD associations on a list. Moving @assoc to the end
 * lets later searches reach other associations.
 *
 * Context: The caller holds nka_lock.
 */
void nka_role_move_tail(struct nka_assoc *assoc, enum nka_role role)
{
	lockdep_assert_held(&nka_lock);
	if (nka_has_role(assoc, role))
		list_move_tail(&assoc->member.roles[role], &assoc->member.subsys->roles[role]);
}

/**
 * nka_subsys_wake_after_connect() - resume a target query that a Connect has held up
 * @subsys: the subsystem
 *
 * Does nothing while any association of @subsys is connecting. Otherwise queues the work item of
 * the first association that has NKA_ROLE_AWAITS_CONNECT. When that association gives up the role,
 * query/schedule.c calls this function again for the next association.
 *
 * Context: The caller holds nka_lock.
 */
void nka_subsys_wake_after_connect(struct nka_subsys *subsys)
{
	struct nka_assoc *first = list_first_entry_or_null(&subsys->roles[NKA_ROLE_AWAITS_CONNECT],
							   struct nka_assoc,
							   member.roles[NKA_ROLE_AWAITS_CONNECT]);

	lockdep_assert_held(&nka_lock);
	if (first && !subsys->connecting)
		nka_ctrl_kick(first->ctrl);
}

/*
 * Start or stop counting @assoc as connecting. The count is kept in nka_ctrl.subsys_in_connect, the
 * subsystem that the Connect command names. assoc->member.subsys cannot be used, because it is NULL
 * until a controller's first association is live.
 */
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

/**
 * nka_subsys_connected_since() - test whether a Connect may have overlapped a period of time
 * @subsys: the subsystem
 * @since: the start of the period, which lasts until now
 *
 * Context: The caller holds nka_lock.
 * Return: true if any association of @subsys was connecting at some moment of the period.
 */
bool nka_subsys_connected_since(const struct nka_subsys *subsys, ktime_t since)
{
	lockdep_assert_held(&nka_lock);
	return subsys->connecting || subsys->connect_ended_at >= since;
}

static bool cntlid_less(struct rb_node *node, const struct rb_node *other)
{
	return to_assoc(node)->member.cntlid < to_assoc(other)->member.cntlid;
}

static int cntlid_cmp(const void *cntlid, const struct rb_node *node)
{
	return *(const u16 *)cntlid - to_assoc(node)->member.cntlid;
}

/*
 * Add @assoc to its subsystem's CNTLID tree, provided that @assoc has joined the subsystem and that
 * its Identify data has been accepted. Those two events can come in either order, so this function
 * is called after each. If @assoc is already in the tree, nothing has to be done, because an
 * association's CNTLID never changes.
 */
void nka_subsys_index(struct nka_assoc *assoc)
{
	struct nka_subsys_member *member = &assoc->member;

	if (!member->subsys || !assoc->params.identified || !RB_EMPTY_NODE(&member->by_cntlid))
		return;
	member->cntlid = assoc->params.id_ctrl.instance.cntlid;
	rb_add(&member->by_cntlid, &member->subsys->by_cntlid, cntlid_less);
}

/**
 * nka_first_with_cntlid() - find the first member of a subsystem that has a given CNTLID
 * @subsys: the subsystem
 * @cntlid: the controller ID
 *
 * Context: The caller holds nka_lock.
 * Return: the association, or NULL. nka_next_with_cntlid() gives the other members with @cntlid.
 */
struct nka_assoc *nka_first_with_cntlid(struct nka_subsys *subsys, u16 cntlid)
{
	lockdep_assert_held(&nka_lock);
	return to_assoc(rb_find_first(&cntlid, &subsys->by_cntlid, cntlid_cmp));
}

/**
 * nka_next_with_cntlid() - find the next member of a subsystem that has the same CNTLID
 * @assoc: the result of nka_first_with_cntlid() or of this function
 *
 * Context: The caller holds nka_lock.
 * Return: the next association, or NULL.
 */
struct nka_assoc *nka_next_with_cntlid(struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	return to_assoc(rb_next_match(&assoc->member.cntlid, &assoc->member.by_cntlid, cntlid_cmp));
}

/**
 * nka_subsys_find() - look up the association that a struct nka_assoc_ref names
 * @subsys: the subsystem
 * @ref: the association's ID and CNTLID
 *
 * Context: The caller holds nka_lock.
 * Return: the association, or NULL if it is no longer a member of @subsys.
 */
struct nka_assoc *nka_subsys_find(struct nka_subsys *subsys, struct nka_assoc_ref ref)
{
	struct nka_assoc *assoc;

	lockdep_assert_held(&nka_lock);
	for (assoc = nka_first_with_cntlid(subsys, ref.cntlid); assoc;
	     assoc = nka_next_with_cntlid(assoc))
		if (assoc->id == ref.id)
			break;
	return assoc;
}

/**
 * nka_subsys_join() - make an association a member of a subsystem
 * @assoc: the association. Nothing happens if it has joined already.
 * @subsys: the subsystem. Nothing happens if it is NULL.
 *
 * Context: The caller holds nka_lock.
 */
void nka_subsys_join(struct nka_assoc *assoc, struct nka_subsys *subsys)
{
	struct nka_subsys_member *member = &assoc->member;
	int role;

	lockdep_assert_held(&nka_lock);
	if (!subsys || member->subsys)
		return;
	member->subsys = subsys;
	for (role = 0; role < NKA_ROLE_COUNT; role++)
		INIT_LIST_HEAD(&member->roles[role]);
	RB_CLEAR_NODE(&member->by_cntlid);
	nka_set_role(assoc, NKA_ROLE_MEMBER, true);
	nka_subsys_index(assoc);
	/*
	 * Move identified_at forward, so that reads of log pages from before the join do not count
	 * for @assoc.
	 *
	 * recovery/log_entries.c trusts a log entry about an association only after some read, made
	 * later than identified_at, has found no entry with the association's CNTLID and CIU. But
	 * that file compares entries only with members of the subsystem. So the reads until now may
	 * have contained such an entry unnoticed.
	 */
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
