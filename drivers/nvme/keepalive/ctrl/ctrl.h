/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Locking and lifetime, for the whole driver:
 *
 * 1. nka_lock guards every controller and association. Nothing under it
 *    sleeps, and the per-I/O path never takes it. Unless a comment says
 *    otherwise, whoever calls a function of the driver's holds it.
 * 2. An event changes state under the lock and kicks the controller's work
 *    item. Only that work item sends, severs, releases and arms the hrtimer.
 *    Each _poll() function does what is due, and returns when it next has to run.
 * 3. A controller lives from the bridge's attach to its detach, and after that
 *    as an orphan, without a shadow, for as long as one of its waits lasts.
 * 4. An association lives until it is neither the newest nor waiting.
 */
#ifndef NKA_CTRL_CTRL_H
#define NKA_CTRL_CTRL_H

#include <linux/hrtimer.h>
#include <linux/ratelimit_types.h>
#include <linux/spinlock.h>
#include <linux/workqueue.h>

#include "admin_cmd.h"
#include "constants.h"
#include "protocol/query_rules.h"
#include "read_params.h"
#include "settings.h"
#include "timer/withhold.h"

struct nka_assoc;
struct nka_directory;
struct nka_subsys;

enum nka_stat {
#define NKA_STAT(constant, ...) constant,
#include "stat_list.h"
#undef NKA_STAT
	NKA_STAT_RECOVERIES,	/* plus an enum nka_method */
	NKA_STAT_COUNT = NKA_STAT_RECOVERIES + NKA_METHOD_COUNT
};

enum nka_attach_state {
	NKA_CTRL_ATTACHING,	/* its work item may not run yet */
	NKA_CTRL_ATTACHED,
	NKA_CTRL_DETACHING,	/* start no more commands */
	NKA_CTRL_DETACHED,		/* and hold no more either */
	NKA_CTRL_REMOVED,	/* only its waits go on */
	NKA_CTRL_DEAD,		/* its work item may not run again */
};

/* Each group has one file that writes it. Anybody counts in stats, and the user clears. */
struct nka_ctrl {
	/* callbacks.c */
	struct nka_shadow *shadow;		/* these two are NULL in an orphan */
	struct device *dev;
	char name[16];
	const char *transport;
	int instance;
	enum nka_attach_state attach_state;	/* moved on by detach.c and removed_ctrl.c */
	struct nka_subsys *subsys;	/* from when it is first live, memory permitting */
	struct nka_subsys *subsys_in_connect;	/* by the NQN that its Connects name */

	/* work.c */
	struct work_struct work;
	struct hrtimer hrtimer;
	wait_queue_head_t changed;	/* woken after each run of the work item */
	enum nka_state state;		/* as last notified */

	/* assoc.c */
	struct list_head assocs;
	struct nka_assoc *assoc;	/* the newest, or NULL */
	enum nka_loss last_loss;

	/* admin_cmd.c */
	struct nka_admin_cmd admin_cmds[NKA_CMD_COUNT];

	/* read_params.c */
	u16 cqt_ms;			/* the last one seen */
	bool said_unconfirmed[NKA_PARAM_COUNT];
	bool said_raised;

	/* timer/set_kato.c */
	u32 kato_ms;
	struct mutex kato_writer;	/* one write to kato_ms at a time */
	int kato_result;		/* -EINPROGRESS while that writer waits */
	bool announced_ready;

	/* timer/withhold.c */
	struct nka_withholding withholding;

	/* recovery/recovery.c */
	enum nka_method last_recovery;
	int last_source;

	/* query/schedule.c */
	enum nka_refusal query_refusal;	/* as last logged */

	/* sysfs.c */
	struct nka_directory *directory;
	u32 settings[NKA_SETTING_COUNT];

	/* detach.c */
	struct list_head present;
	ktime_t detaching_since;		/* KTIME_MAX once it has been reset for that */

	/* removed_ctrl.c */
	struct list_head removed_node;

	/* messages.c */
	struct ratelimit_state warnings;

	u64 stats[NKA_STAT_COUNT];
};

extern spinlock_t nka_lock;
extern struct kmem_cache *nka_ctrl_cache, *nka_assoc_cache;

/* guard(nka)() holds the lock to the end of the scope, hidden from sparse, which cannot follow. */
DEFINE_LOCK_GUARD_0(nka,
		    spin_lock_irqsave(&nka_lock, _T->flags); __release(&nka_lock),
		    __acquire(&nka_lock); spin_unlock_irqrestore(&nka_lock, _T->flags),
		    unsigned long flags)

#define nka_locked(expression) ({ guard(nka)(); (expression); })

static inline bool nka_ctrl_in_charge(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_ENABLE] && ctrl->attach_state <= NKA_CTRL_ATTACHED;
}

/* Whether the module must send nothing merely because time has passed. */
static inline bool nka_ctrl_withholds(const struct nka_ctrl *ctrl)
{
	return ctrl->withholding.state == NKA_WITHHOLD_ACTIVE;
}

void nka_ctrl_kick(struct nka_ctrl *ctrl);

/* Without the lock */
void nka_ctrl_queue(struct nka_ctrl *ctrl);
int nka_ctrls_init(void);
void nka_ctrls_exit(void);

#endif
