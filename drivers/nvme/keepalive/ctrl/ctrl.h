/* SPDX-License-Identifier: GPL-2.0 */
/* struct nka_ctrl, the module's object for one fabrics controller, and the rules for locking it. */
#ifndef NKA_CTRL_CTRL_H
#define NKA_CTRL_CTRL_H

#include <linux/hrtimer.h>
#include <linux/ratelimit_types.h>
#include <linux/workqueue.h>

#include "admin_cmd.h"
#include "enum_names.h"
#include "lock.h"
#include "protocol/query_rules.h"
#include "read_params.h"
#include "settings.h"
#include "timer/withhold.h"

/**
 * DOC: Locking and lifetimes
 *
 * The module has a struct nka_ctrl for each fabrics controller, and a struct nka_assoc for each of
 * the controller's associations. An association begins with a Connect on the admin queue, so every
 * reconnect makes a new association. After an association is lost, its unanswered writes are held
 * for a recovery wait. That wait can outlast the next reconnect, and even the controller's
 * deletion.
 *
 * Locking:
 *
 * 1. One spinlock, nka_lock, protects all controllers, associations and subsystems. It is taken
 *    with interrupts disabled, because commands can complete in interrupt context. The
 *    completion of ordinary, successful I/O never takes it.
 * 2. A function expects its caller to hold nka_lock, unless the function's comment says otherwise.
 *    This rule covers the functions declared in the headers of ctrl/, timer/, recovery/, query/ and
 *    the top-level directory.
 * 3. The lock order is the mutex nka_shadow.lock, then nka_lock, then either nka_hold_lock or
 *    nvme-core's nvme_ctrl.lock.
 *
 * An event, such as a completion or a write to sysfs, only changes state under nka_lock and then
 * "kicks" the controller: it calls nka_ctrl_kick() to queue nka_ctrl.work. Only that work item
 * submits the commands in nka_ctrl.admin_cmds, disconnects associations, releases held commands and
 * arms nka_ctrl.hrtimer. To find out what is due, the work item calls the functions named
 * nka_*_run(). If such a function depends on time, its return value is the time at which to call it
 * again. See work.c.
 *
 * Lifetimes:
 *
 * - A struct nka_ctrl is created by the attach callback, and is normally freed by the detach
 *   callback (see callbacks.c). If a recovery wait is still in progress at the detach, the
 *   structure stays until its last wait is over. Such a "removed controller" has no shadow and
 *   no device.
 * - A struct nka_assoc is freed once it is no longer its controller's newest association and has
 *   no recovery wait in progress. The newest association is freed together with the controller.
 */

struct nka_assoc;
struct nka_directory;
struct nka_subsys;

/* The indexes of nka_ctrl.stats. */
enum nka_stat {
#define NKA_STAT(constant, ...) constant,
#include "stat_list.h"
#undef NKA_STAT
	NKA_STAT_RECOVERIES,	/* + an enum nka_method: the waits that this method has ended */
	NKA_STAT_COUNT = NKA_STAT_RECOVERIES + NKA_METHOD_COUNT
};

/**
 * enum nka_attach_state - where a struct nka_ctrl is in its lifetime
 * @NKA_CTRL_ATTACHING: The structure is being set up, and its work item must not run yet.
 * @NKA_CTRL_ATTACHED: Normal operation.
 * @NKA_CTRL_DETACHING: The module is letting go of the controller. The module still holds lost
 *	commands. The only admin commands that it sends are those that put the controller back into
 *	a state that nvme-core can handle; see detach.c.
 * @NKA_CTRL_DETACHED: The module sends no more admin commands, and begins no new recovery wait.
 * @NKA_CTRL_REMOVED: nvme-core's controller is gone, but a recovery wait is still in progress.
 * @NKA_CTRL_DEAD: The structure is about to be freed, and its work item must not be queued
 *	again.
 *
 * The state only moves down this list, so the code compares states with < and >=.
 */
enum nka_attach_state {
	NKA_CTRL_ATTACHING,
	NKA_CTRL_ATTACHED,
	NKA_CTRL_DETACHING,
	NKA_CTRL_DETACHED,
	NKA_CTRL_REMOVED,
	NKA_CTRL_DEAD,
};

/*
 * The module's state for one fabrics controller. The comment above each group of fields names the
 * file that writes those fields. There are two exceptions. Many files update the counters in
 * stats[]. And a write to the sysfs file stats/clear resets stats[], last_loss, last_recovery and
 * last_source.
 */
struct nka_ctrl {
	/* callbacks.c */
	struct nka_shadow *shadow;	/* NULL once the controller has been removed */
	struct device *dev;		/* NULL once the controller has been removed */
	char name[16];
	const char *transport;
	int instance;			/* the N in nvmeN */
	enum nka_attach_state attach_state;	/* advanced by detach.c and removed_ctrl.c */
	/*
	 * The subsystem whose NQN the controller reports in Identify. The pointer is set when the
	 * controller first goes live. If there is no memory then, the pointer stays NULL, and the
	 * module tries again after the next reconnect.
	 */
	struct nka_subsys *subsys;
	/*
	 * The subsystem whose NQN the host puts in its Connect commands. Unlike subsys, this
	 * pointer is set as soon as the module attaches. The two normally point to the same
	 * subsystem, but can differ, for example for a discovery controller.
	 */
	struct nka_subsys *subsys_in_connect;

	/* work.c */
	struct work_struct work;
	struct hrtimer hrtimer;
	wait_queue_head_t changed;	/* woken after each run of the work item */
	enum nka_state state;		/* sysfs "state" when its pollers were last notified */

	/* assoc.c */
	struct list_head assocs;	/* all of its associations, oldest first */
	struct nka_assoc *assoc;	/* the newest association, or NULL before the first */
	enum nka_loss last_loss;

	/* admin_cmd.c */
	struct nka_admin_cmd admin_cmds[NKA_CMD_COUNT];

	/* read_params.c */
	u16 cqt_ms;			/* CQT from the last accepted Identify, for sysfs */
	bool logged_unconfirmed[NKA_PARAM_COUNT];	/* see log_param_unconfirmed() */
	bool logged_raised_kato;	/* the warning that KATO was raised has been printed */

	/* timer/set_kato.c */
	u32 kato_ms;			/* the KATO that every association should have */
	struct mutex kato_writer;	/* serializes writes to the sysfs file kato_ms */
	int kato_result;		/* result of such a write; -EINPROGRESS until known */
	bool announced_ready;		/* the "ready" uevent has been sent */

	/* timer/withhold.c */
	struct nka_withholding withholding;

	/* recovery/announce.c */
	enum nka_method last_recovery;
	int last_source;	/* N of the nvmeN whose proof ended the last wait, or -1 */

	/* query/schedule.c */
	enum nka_refusal query_refusal;	/* the last logged reason for not querying the target */

	/* sysfs.c */
	struct nka_directory *directory;
	u32 settings[NKA_SETTING_COUNT];

	/* detach.c */
	struct list_head attached_node;	/* in attached_ctrls, until NKA_CTRL_DETACHED */
	/*
	 * When the controller entered NKA_CTRL_DETACHING. If the detach gets stuck and resets the
	 * association, this becomes KTIME_MAX, so that the reset is not repeated.
	 */
	ktime_t detaching_since;

	/* removed_ctrl.c */
	struct list_head removed_node;	/* in ctrls_to_free */

	/* messages.c */
	struct ratelimit_state warnings;

	u64 stats[NKA_STAT_COUNT];
};

extern struct kmem_cache *nka_ctrl_cache, *nka_assoc_cache;

/*
 * guard(nka)() takes nka_lock with interrupts disabled, and drops it at the end of the scope.
 * Sparse cannot follow a scope-based unlock, so __release() and __acquire() hide the lock from
 * it.
 */
DEFINE_LOCK_GUARD_0(nka,
		    spin_lock_irqsave(&nka_lock, _T->flags); __release(&nka_lock),
		    __acquire(&nka_lock); spin_unlock_irqrestore(&nka_lock, _T->flags),
		    unsigned long flags)

/* Evaluate @expression with nka_lock held, and yield its value. */
#define nka_locked(expression) ({ guard(nka)(); (expression); })

/**
 * nka_ctrl_in_charge() - test whether the module, rather than nvme-core, should run keep-alive
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 * Return: true if the controller's enable setting is 1 and the module has not begun to detach.
 */
static inline bool nka_ctrl_in_charge(const struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	return ctrl->settings[NKA_SETTING_ENABLE] && ctrl->attach_state <= NKA_CTRL_ATTACHED;
}

/**
 * nka_ctrl_withholds() - test whether Keep Alives are being withheld for "nvme-keepalive probe"
 * @ctrl: the controller
 *
 * While Keep Alives are withheld, the module must not send other periodic commands either. Any
 * command counts as traffic, and would keep a Traffic Based controller from timing out. As an
 * exception, a log page is still polled if a recovery wait needs that page.
 *
 * Context: The caller holds nka_lock.
 * Return: true while Keep Alives are withheld.
 */
static inline bool nka_ctrl_withholds(const struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	return ctrl->withholding.state == NKA_WITHHOLD_ACTIVE;
}

void nka_ctrl_kick(struct nka_ctrl *ctrl);
void nka_ctrl_queue(struct nka_ctrl *ctrl);
int nka_ctrls_init(void);
void nka_ctrls_exit(void);

#endif
