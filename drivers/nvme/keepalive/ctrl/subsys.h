/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CTRL_SUBSYS_H
#define NKA_CTRL_SUBSYS_H

#include <linux/ktime.h>
#include <linux/list.h>
#include <linux/nvme.h>
#include <linux/rbtree.h>

#include "host/sockets.h"
#include "protocol/query_rules.h"

struct nka_assoc;

/* How far a search goes down a list, whose users move to its end */
#define NKA_LOOK_AHEAD	16
/* How many paths of a family can be asked about one another's controllers */
#define NKA_SURVIVORS	4

/* What an association can be to its family. It can have several roles. */
enum nka_role {
	NKA_ROLE_MEMBER,
	NKA_ROLE_WAITING,
	NKA_ROLE_IDENTIFIED,	/* a source could speak of it */
	NKA_ROLE_UNREPORTED,	/* a report of its loss would shorten its wait */
	NKA_ROLE_CCR_PENDING,	/* it wants to be reset, and has found no source for that */
	NKA_ROLE_SOURCE,	/* it may have one of the logs */
	NKA_ROLE_AWAITS_CONNECT, /* it has to query the target once nobody is connecting */
	NKA_ROLE_COUNT
};

/* Finds an association again, if it still exists. */
struct nka_assoc_ref {
	u32 id;
	u16 cntlid;
};

/* A path, and the association that last showed that its port can be queried */
struct nka_survivor {
	struct nka_tcp_path address;
	struct nka_assoc_ref assoc;
};

/**
 * struct nka_subsys - the controllers that one host has in one subsystem
 * @node: in the table of families
 * @users: its controllers, orphans included
 * @roles: their associations, in a list for each role
 * @counts: the lengths of those lists
 * @by_cntlid: those that have been identified
 * @kicked_sources: sources that have run since the last news
 * @sources_to_kick: those that have not. Each kicks the next.
 * @newest_at: the latest time of identification of any subject
 * @raised_ms: the highest minimum KATT that a member has shown
 * @longest_cqt_ms: and the longest CQT
 * @connecting: how many associations are between their Connect and going live
 * @connect_ended_at: when one of those last went live or ended
 * @query_refusal: why the subsystem must not be queried
 * @wrong_answers: how often a port's answer has made the module refuse a query
 * @survivors: see query/schedule.c
 * @subsystem: its NQN
 * @host: its NQN
 *
 * It goes by names, since a wait can outlive nvme-core's objects.
 */
struct nka_subsys {
	struct hlist_node node;
	unsigned int users;
	struct list_head roles[NKA_ROLE_COUNT];
	unsigned int counts[NKA_ROLE_COUNT];
	struct rb_root by_cntlid;
	struct list_head kicked_sources;
	struct list_head sources_to_kick;
	ktime_t newest_at;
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

/* An association's place in its family. All zeroes until it has joined. */
struct nka_subsys_member {
	struct nka_subsys *subsys;
	struct list_head roles[NKA_ROLE_COUNT];
	struct list_head kick_node;		/* a source's, in told or untold */
	struct rb_node by_cntlid;
	u16 cntlid;
	bool connecting;		/* counted in ctrl->subsys_in_connect, joined or not */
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

/* Without the lock; both may sleep. */
struct nka_subsys *nka_subsys_get(const char *subsystem, const char *host);
void nka_subsys_put(struct nka_subsys *subsys);

#endif
