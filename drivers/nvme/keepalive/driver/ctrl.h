/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Locking and lifetime, for the whole driver:
 *
 * 1. nka_lock guards every controller and association. Nothing under it
 *    sleeps, and the per-I/O path never takes it.
 * 2. An event changes state under the lock and kicks the controller's work
 *    item. Only that work item sends, severs, releases and arms the hrtimer.
 * 3. A controller lives from the bridge's attach to its detach, and drain lets
 *    it go only when it holds no request and has no command in flight.
 * 4. An association lives until it is neither the newest nor holding anything.
 */
#ifndef NKA_DRIVER_CTRL_H
#define NKA_DRIVER_CTRL_H

#include <linux/ratelimit_types.h>
#include <linux/spinlock.h>
#include <linux/workqueue.h>

#include "bridge/bridge.h"
#include "protocol/ccr.h"
#include "protocol/katt.h"
#include "protocol/timer.h"
#include "settings.h"
#include "words.h"

struct nka_assoc;

enum nka_stat {
	NKA_STAT_SENT,
	NKA_STAT_SKIPPED,
	NKA_STAT_FAILED,
	NKA_STAT_TIMEOUTS,
	NKA_STAT_RTT_LAST_US,
	NKA_STAT_RTT_MAX_US,
	NKA_STAT_LATENESS_MAX_US,
	NKA_STAT_COMMANDS_HELD,
	NKA_STAT_CCR_SENT,
	NKA_STAT_RECOVERIES,	/* plus an enum nka_method */
	NKA_STAT_COUNT = NKA_STAT_RECOVERIES + NKA_METHOD_COUNT
};

/* A command that hangs keeps only its own slot busy. */
enum nka_slot_id {
	NKA_SLOT_KEEPALIVE,
	NKA_SLOT_SETUP,
	NKA_SLOT_CCR,
	NKA_SLOT_CCR_LOG,
	NKA_SLOT_LHC_LOG,
	NKA_SLOT_COUNT
};

struct nka_slot;
typedef void nka_done_fn(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0);

/**
 * struct nka_slot - room for one admin command at a time
 * @command: what the bridge submits
 * @ctrl: whose slot it is
 * @done: called under the lock, unless a newer association has opened
 * @association: the one that the command is for
 * @busy: from nka_slot_queue() until just before @done
 * @queued: the work item has yet to submit it
 * @since: when it was queued
 * @retry_at: no sooner than this, after a lack of memory
 */
struct nka_slot {
	struct nka_command command;
	struct nka_ctrl *ctrl;
	nka_done_fn *done;
	u32 association;
	bool busy;
	bool queued;
	ktime_t since;
	ktime_t retry_at;
};

enum nka_support {
	NKA_SUPPORT_NO,
	NKA_SUPPORT_YES,
	NKA_SUPPORT_ASK,
};

/* One association, from its Connect until nothing sent on it can execute. */
struct nka_assoc {
	struct list_head node;		/* in nka_assocs */
	struct list_head sibling;	/* in ctrl->assocs */
	struct nka_ctrl *ctrl;
	u32 id;
	bool enabled;
	bool live;
	bool disabled;
	bool ended;

	/* keepalive.c */
	struct nka_timer timer;
	ktime_t timer_since;		/* for nka_timer_enable() */

	/* setup.c */
	struct nka_katt katt;
	struct nka_identity identity;	/* all zeroes unless identified */
	u32 kato_to_set;
	u32 unrounded_kato_ms;
	bool kato_is_ours;		/* set while the module was in charge */
	bool kato_changed;		/* since Get Features was queued */
	bool identified;
	unsigned int identify_failures;

	/* assoc.c */
	enum nka_loss loss;
	ktime_t lost_at;
	bool loss_reported;
	bool silent;			/* not worth waiting for during teardown */
	bool drained;			/* see nka_link_sever() */

	/* recovery.c */
	struct nka_held held;
	struct nka_wait wait;
	ktime_t held_since;
	u32 fallback_ms;
	int source;			/* the nvmeN that gave the proof, or -1 */
	bool recovering;
	bool wait_reported;
	bool concluded;			/* a wait has ended before */

	/* rescue.c, as the lost controller */
	struct nka_ccr ccr;
	ktime_t rescue_since;

	/* rescue.c, as a source */
	enum nka_support lhc;
	bool ccr_unsupported;
	bool ccr_crowded;		/* it refused a command for lack of room */
	unsigned int ccr_running;	/* by the last log */
	u32 ccr_target;			/* the association that NKA_SLOT_CCR is about */
};

struct nka_ctrl {
	struct kobject kobj;
	struct kernfs_node *state_file;
	struct nka_link *link;
	struct device *dev;
	int instance;

	struct work_struct work;
	struct hrtimer hrtimer;
	wait_queue_head_t changed;	/* woken after each run of the work item */
	bool leaving;			/* start no more commands */
	bool gone;			/* hold nothing, arm nothing */

	struct list_head assocs;
	struct nka_assoc *assoc;	/* the newest, or NULL */
	struct nka_slot slots[NKA_SLOT_COUNT];

	u32 settings[NKA_SETTING_COUNT];
	u32 kato_ms;
	u16 cqt_ms;			/* the last one seen */
	struct mutex kato_writer;	/* one write to kato_ms at a time */
	int kato_result;		/* -EINPROGRESS while that writer waits */

	enum nka_state state;		/* as last notified */
	bool announced_ready;
	enum nka_loss last_loss;
	enum nka_method last_recovery;
	int last_source;
	u64 stats[NKA_STAT_COUNT];
	struct ratelimit_state warnings;
};

extern spinlock_t nka_lock;
extern struct list_head nka_assocs;

/* guard(nka)() holds the lock to the end of the scope, hidden from sparse, which cannot follow. */
DEFINE_LOCK_GUARD_0(nka,
		    spin_lock_irqsave(&nka_lock, _T->flags); __release(&nka_lock),
		    __acquire(&nka_lock); spin_unlock_irqrestore(&nka_lock, _T->flags),
		    unsigned long flags)

#define nka_locked(expression) ({ guard(nka)(); (expression); })

/* For timer_since, when the last Keep Alive was somebody else's. */
#define NKA_LONG_AGO	(KTIME_MIN / 2)

/*
 * Unless a comment says otherwise, the caller of what follows holds nka_lock.
 * Each _poll() function does what is due and returns when it next has to run.
 */

static inline bool nka_ctrl_in_charge(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_ENABLE] && !ctrl->leaving;
}

static inline bool nka_assoc_working(const struct nka_assoc *assoc)
{
	return assoc && assoc->enabled && !assoc->disabled && !assoc->ended && !assoc->loss;
}

/* Whether the module may send commands on it. */
static inline bool nka_assoc_usable(const struct nka_assoc *assoc)
{
	return nka_assoc_working(assoc) && nka_ctrl_in_charge(assoc->ctrl);
}

static inline bool nka_assoc_severing(const struct nka_assoc *assoc)
{
	return assoc && assoc->loss && !assoc->ended;
}

/* ctrl.c; all but the first two take the lock themselves */
void nka_ctrl_kick(struct nka_ctrl *ctrl);
enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl);
void *nka_ctrl_attach(struct nka_link *link, struct device *dev);
void nka_ctrl_drain(void *owner);
void nka_ctrl_detach(void *owner);
int nka_ctrls_init(void);
void nka_ctrls_exit(void);

/* assoc.c */
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent);
ktime_t nka_assoc_poll(struct nka_assoc *assoc, ktime_t now);
void nka_assoc_free(struct nka_assoc *assoc);
/* These take the lock themselves. */
void nka_assoc_sever(struct nka_ctrl *ctrl);
int nka_assoc_opened(void *owner, u32 id, u32 kato_ms, bool adopted);
void nka_assoc_enabled(void *owner);
void nka_assoc_live(void *owner);
void nka_assoc_disabled(void *owner);
bool nka_assoc_ended(void *owner);

/* slot.c */
struct nka_slot *nka_slot_get(struct nka_assoc *assoc, enum nka_slot_id id, ktime_t now);
struct nka_command *nka_slot_queue(struct nka_slot *slot, u8 opcode, nka_done_fn *done,
				   ktime_t now);
ktime_t nka_slots_poll(struct nka_ctrl *ctrl, unsigned long *to_submit, ktime_t now);
bool nka_slots_busy(struct nka_ctrl *ctrl);
void nka_slot_submit(struct nka_slot *slot);	/* without the lock */

/* keepalive.c */
bool nka_ctrl_tbkas(struct nka_ctrl *ctrl);
enum nka_mode nka_active_mode(struct nka_ctrl *ctrl);
ktime_t nka_keepalive_poll(struct nka_ctrl *ctrl, ktime_t now);

/* setup.c; the last two take the lock themselves */
void nka_setup_poll(struct nka_ctrl *ctrl, ktime_t now);
bool nka_setup_owes_rounding(struct nka_ctrl *ctrl);
void nka_setup_kato_set(void *owner, u32 kato_ms, bool answered);
int nka_setup_change_kato(struct nka_ctrl *ctrl, u32 kato_ms);

/* recovery.c */
void nka_recovery_refresh(struct nka_assoc *assoc);
void nka_recovery_proof(struct nka_assoc *assoc, enum nka_method method, int source);
ktime_t nka_recovery_poll(struct nka_assoc *assoc, struct list_head *released, ktime_t now);
bool nka_ctrl_recovering(struct nka_ctrl *ctrl);
u64 nka_recovery_remaining_ms(struct nka_ctrl *ctrl);
unsigned int nka_recovery_held(struct nka_ctrl *ctrl);
int nka_recovery_confirm_loss(struct nka_ctrl *ctrl);
/* These take the lock themselves. */
bool nka_recovery_hold(void *owner, struct request *rq, enum nka_retry_class class);
void nka_recovery_answered(void *owner, struct request *rq);
void nka_recovery_stopped(void *owner);
void nka_recovery_await_release(void *owner);
void nka_recovery_await_all(void);

/* rescue.c */
ktime_t nka_rescue_poll(struct nka_assoc *lost, ktime_t now);
void nka_rescue_source_lost(struct nka_assoc *source);
unsigned long nka_rescue_methods(struct nka_ctrl *ctrl);

/* sysfs.c; without the lock. From the add on, the kobject owns the controller's memory. */
int nka_sysfs_add(struct nka_ctrl *ctrl);
void nka_sysfs_remove(struct nka_ctrl *ctrl);

#endif
