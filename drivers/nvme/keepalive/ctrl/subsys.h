/* SPDX-License-Identifier: GPL-2.0 */
/* struct nka_subsys, which groups the associations that one host NQN has with one NVM subsystem. */
#ifndef NKA_CTRL_SUBSYS_H
#define NKA_CTRL_SUBSYS_H

#include <linux/ktime.h>
#include <linux/list.h>
#include <linux/nvme.h>
#include <linux/rbtree.h>

#include "host/sockets.h"
#include "protocol/query_rules.h"

struct nka_assoc;

/*
 * A search of one of the lists in nka_subsys.roles[] examines at most this many associations, to
 * limit how long nka_lock is held. An association that has had its turn is moved to the end of the
 * list, so that later searches reach the others.
 */
#define NKA_LOOK_AHEAD	16
/*
 * For target_query, a subsystem remembers up to this many healthy associations, each with a
 * different pair of host and target addresses. After a loss, the module can ask the target about
 * the lost controller over any of these pairs.
 */
#define NKA_SURVIVORS	4

/**
 * enum nka_role - the lists of a struct nka_subsys; an association can be on several at once
 * @NKA_ROLE_MEMBER: every association that has joined the subsystem
 * @NKA_ROLE_WAITING: associations with a recovery wait in progress, in the order in which they
 *	got the role
 * @NKA_ROLE_IDENTIFIED: associations to which fast recovery applies. Their CNTLID, CIU and CIRN are
 *	known, and their controller has recovery=auto. Each is either in a recovery wait or still in
 *	use (nka_assoc_usable()).
 * @NKA_ROLE_UNREPORTED: waiting associations that have NKA_ROLE_IDENTIFIED, and whose controller is
 *	not yet known to have noticed the loss. An entry in a Lost Host Communication log page would
 *	shorten their wait.
 * @NKA_ROLE_CCR_PENDING: waiting associations that need a Cross-Controller Reset, but for which no
 *	reset could be sent yet
 * @NKA_ROLE_SOURCE: usable associations whose controller may support Cross-Controller Reset or
 *	the Lost Host Communication log page
 * @NKA_ROLE_AWAITS_CONNECT: associations whose target query has to wait until no association of
 *	the subsystem is connecting
 * @NKA_ROLE_COUNT: the number of roles
 */
enum nka_role {
	NKA_ROLE_MEMBER,
	NKA_ROLE_WAITING,
	NKA_ROLE_IDENTIFIED,
	NKA_ROLE_UNREPORTED,
	NKA_ROLE_CCR_PENDING,
	NKA_ROLE_SOURCE,
	NKA_ROLE_AWAITS_CONNECT,
	NKA_ROLE_COUNT
};

/*
 * A weak reference to an association. It is used in place of a pointer, because the association may
 * be freed at any time. nka_subsys_find() returns the association if it still exists.
 */
struct nka_assoc_ref {
	u32 id;
	u16 cntlid;
};

/*
 * A pair of host and target addresses over which the target can be queried about other controllers.
 * @assoc is the survivor: an association that is connected over those addresses, and for which the
 * target's port has passed its test (see query/schedule.c). @assoc may have been lost since;
 * nka_find_survivor() checks that.
 */
struct nka_survivor {
	struct nka_tcp_path address;
	struct nka_assoc_ref assoc;
};

/**
 * struct nka_subsys - one NVM subsystem, as one host NQN sees it
 * @node: entry in the hash table of all subsystems
 * @users: the number of references from struct nka_ctrl, including those of removed controllers
 * @roles: for each &enum nka_role, the list of the associations that have the role
 * @counts: the length of each list in @roles
 * @by_cntlid: the members whose Identify Controller data has been accepted, sorted by CNTLID
 * @kicked_sources: the sources whose work item has run since the last nka_subsys_kick_sources()
 * @sources_to_kick: the sources whose work item has yet to run. When the first source's work item
 *	runs, it queues the work item of the next source.
 * @last_identified_at: the latest params.identified_at of any member that has had
 *	NKA_ROLE_IDENTIFIED. Each source has to read its log pages after this time, so that an old
 *	log entry cannot be mistaken for an entry about that member; see recovery/log_entries.c.
 * @raised_ms: the longest KATT that any member's controller has reported, counting only a KATT that
 *	exceeds KATO by more than rounding explains
 * @longest_cqt_ms: the longest CQT that any member's controller has reported
 * @connecting: how many associations have begun their Connect, and have neither gone live nor
 *	ended
 * @connect_ended_at: when an association last stopped being counted in @connecting
 * @query_refusal: why target_query must not be used on this subsystem, or NKA_REFUSAL_NONE
 * @wrong_answers: how many wrong answers to a target query have made the module stop querying. A
 *	port's test (see query/schedule.c) is outdated if this count has grown since the test.
 * @survivors: the associations over whose addresses the target can be queried; see query/schedule.c
 * @subsystem: the subsystem's NQN
 * @host: the host's NQN
 *
 * The structure is identified by the two NQNs rather than by a pointer to struct nvme_subsystem,
 * because a recovery wait can outlive nvme-core's objects.
 */
struct nka_subsys {
	struct hlist_node node;
	unsigned int users;
	struct list_head roles[NKA_ROLE_COUNT];
	unsigned int counts[NKA_ROLE_COUNT];
	struct rb_root by_cntlid;
	struct list_head kicked_sources;
	struct list_head sources_to_kick;
	ktime_t last_identified_at;
	u32 raised_ms;
	u16 longest_cqt_ms;
	unsigned int connecting;
	ktime_t connect_ended_at;
	enum nka_refusal query_refusal;
	u32 wrong_answers;
	struct nka_survivor survivors[NKA_SURVIVORS];
	char subsystem[NVMF_NQN_FIELD_LEN];
	char host[NVMF_NQN_FIELD_LEN];
};

/**
 * struct nka_subsys_member - an association's place in its subsystem
 * @subsys: the subsystem, or NULL if the association has not joined one
 * @roles: entries in the lists @subsys->roles. An entry is empty if the association lacks that
 *	role.
 * @kick_node: for a source, the entry in @subsys->kicked_sources or @subsys->sources_to_kick
 * @by_cntlid: node in the tree @subsys->by_cntlid
 * @cntlid: the controller's CNTLID, which is the key in that tree
 * @connecting: the association is counted in nka_ctrl.subsys_in_connect->connecting
 *
 * Apart from @connecting, all fields are zero until nka_subsys_join().
 */
struct nka_subsys_member {
	struct nka_subsys *subsys;
	struct list_head roles[NKA_ROLE_COUNT];
	struct list_head kick_node;
	struct rb_node by_cntlid;
	u16 cntlid;
	bool connecting;
};

void nka_subsys_join(struct nka_assoc *assoc, struct nka_subsys *subsys);
void nka_subsys_leave(struct nka_assoc *assoc);
void nka_subsys_index(struct nka_assoc *assoc);
struct nka_assoc *nka_first_with_cntlid(struct nka_subsys *subsys, u16 cntlid);
struct nka_assoc *nka_next_with_cntlid(struct nka_assoc *assoc);
struct nka_assoc *nka_subsys_find(struct nka_subsys *subsys, struct nka_assoc_ref ref);

bool nka_has_role(const struct nka_assoc *assoc, enum nka_role role);
bool nka_set_role(struct nka_assoc *assoc, enum nka_role role, bool has_it);
void nka_role_move_tail(struct nka_assoc *assoc, enum nka_role role);
void nka_subsys_kick_sources(struct nka_subsys *subsys);
void nka_subsys_kick_next_source(struct nka_assoc *assoc);

void nka_subsys_set_connecting(struct nka_assoc *assoc, bool connecting);
bool nka_subsys_connected_since(const struct nka_subsys *subsys, ktime_t since);
void nka_subsys_wake_after_connect(struct nka_subsys *subsys);

struct nka_subsys *nka_subsys_get(const char *subsystem, const char *host);
void nka_subsys_put(struct nka_subsys *subsys);

#endif
