// SPDX-License-Identifier: GPL-2.0
/*
 * The sysfs files, which Documentation/ABI describes. Each controller has the directory
 * /sys/class/nvme/nvmeN/keepalive/. If a controller is deleted during a recovery wait, that
 * directory is replaced by a smaller directory under /sys/module/nvme_keepalive/removed/, which
 * lasts until the wait is over.
 */
#include <linux/module.h>
#include <linux/slab.h>

#include "ctrl/assoc.h"
#include "query/schedule.h"
#include "sysfs.h"

struct nka_directory {
	struct kobject kobj;
	struct kernfs_node *state_file;
	struct nka_ctrl *ctrl;
};

/* /sys/module/nvme_keepalive/removed/ */
static struct kobject *removed_kobj;

/**
 * struct nka_file - one sysfs file
 * @attr: the file's name and mode
 * @show: prints the file's contents, or is NULL for a write-only file. It is called with
 *	nka_lock held.
 * @store: applies a value that nka_setting_parse() has accepted, or is NULL for a read-only
 *	file. It is called without nka_lock, and may sleep.
 * @index: passed to @show and @store. It is an &enum nka_setting for a writable file, and an
 *	&enum nka_stat for a counter.
 */
struct nka_file {
	struct attribute attr;
	int (*show)(struct nka_ctrl *ctrl, int index, char *page);
	int (*store)(struct nka_ctrl *ctrl, int index, u32 value);
	int index;
};

static int emit_number(char *page, u64 number)
{
	return sysfs_emit(page, "%llu\n", number);
}

static int emit_str(char *page, const char *string)
{
	return sysfs_emit(page, "%s\n", string);
}

static int setting_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return nka_setting_print(index, ctrl->settings[index], page);
}

static int setting_store(struct nka_ctrl *ctrl, int index, u32 value)
{
	guard(nka)();

	if (index == NKA_SETTING_MODE && value == NKA_MODE_TRAFFIC && !nka_ctrl_tbkas(ctrl)) {
		dev_warn_ratelimited(ctrl->dev,
				     "keepalive: mode: refused traffic: the controller does not report TBKAS\n");
		return -EOPNOTSUPP;
	}
	if (index == NKA_SETTING_TARGET_QUERY && value && strcmp(ctrl->transport, "tcp")) {
		dev_warn_ratelimited(ctrl->dev,
				     "keepalive: target_query: refused: the transport is not TCP\n");
		return -EOPNOTSUPP;
	}
	/*
	 * If a teardown has already begun, let the old settings decide whether its lost commands
	 * are held. Turning recovery off must not take the wait away from a loss that has begun.
	 */
	nka_recovery_commit(ctrl);
	ctrl->settings[index] = value;
	nka_ctrl_kick(ctrl);
	return 0;
}

static int active_mode_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return nka_setting_print(NKA_SETTING_MODE, nka_active_mode(ctrl), page);
}

static int kato_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, ctrl->kato_ms);
}

static int kato_ms_store(struct nka_ctrl *ctrl, int index, u32 value)
{
	return nka_kato_change(ctrl, value);
}

static int katt_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, ctrl->assoc ? nka_katt_ms(&ctrl->assoc->params.katt) : 0);
}

static int tbkas_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, nka_ctrl_tbkas(ctrl));
}

static int state_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, nka_state_str(nka_ctrl_state(ctrl)));
}

static enum nka_check current_self_check(struct nka_ctrl *ctrl)
{
	return ctrl->assoc ? ctrl->assoc->check : NKA_CHECK_PENDING;
}

static int self_check_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, nka_check_str(current_self_check(ctrl)));
}

static int cqt_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, ctrl->cqt_ms);
}

static int recovery_methods_show(struct nka_ctrl *ctrl, int index, char *page)
{
	unsigned long fast = nka_fast_recovery_methods(ctrl);
	bool timed = ctrl->assoc && !nka_recovery_why_unproven(ctrl->assoc);

	if (!nka_ctrl_in_charge(ctrl) || ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_OFF ||
	    current_self_check(ctrl) == NKA_CHECK_COMPLETIONS_UNSEEN)
		return emit_str(page, nka_method_str(NKA_METHOD_NONE));
	return sysfs_emit(page, "%s%s%s%s\n",
			  nka_method_str(timed ? NKA_METHOD_TIMED : NKA_METHOD_UNPROVEN),
			  fast & BIT(NKA_METHOD_CCR) ? " ccr" : "",
			  fast & BIT(NKA_METHOD_LHC) ? " lhc" : "",
			  nka_query_available(ctrl) ? " gone" : "");
}

static int wait_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, ctrl->assoc ? nka_recovery_wait_ms(ctrl->assoc) : 0);
}

static int recovery_remaining_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, nka_recovery_remaining_ms(ctrl));
}

static int held_commands_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, nka_recovery_held(ctrl));
}

static int confirm_loss_store(struct nka_ctrl *ctrl, int index, u32 value)
{
	return nka_locked(nka_recovery_confirm_loss(ctrl));
}

static int withhold_ms_store(struct nka_ctrl *ctrl, int index, u32 value)
{
	return nka_locked(nka_withhold(ctrl, value));
}

static int outcome_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, nka_withhold_outcome(ctrl));
}

static int since_keep_alive_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, nka_withhold_silence(ctrl).since_keep_alive_ms);
}

static int since_command_ms_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, nka_withhold_silence(ctrl).since_command_ms);
}

static int last_loss_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, nka_loss_str(ctrl->last_loss));
}

static int last_recovery_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, nka_method_str(ctrl->last_recovery));
}

static int last_source_show(struct nka_ctrl *ctrl, int index, char *page)
{
	if (ctrl->last_source < 0)
		return emit_str(page, "none");
	return sysfs_emit(page, "nvme%d\n", ctrl->last_source);
}

static int subsysnqn_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, ctrl->subsys ? ctrl->subsys->subsystem : "");
}

static int transport_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_str(page, ctrl->transport);
}

static int stat_show(struct nka_ctrl *ctrl, int index, char *page)
{
	return emit_number(page, ctrl->stats[index]);
}

static int clear_store(struct nka_ctrl *ctrl, int index, u32 value)
{
	guard(nka)();
	memset(ctrl->stats, 0, sizeof(ctrl->stats));
	ctrl->last_loss = NKA_LOSS_NONE;
	ctrl->last_recovery = NKA_METHOD_NONE;
	ctrl->last_source = -1;
	return 0;
}

#define FILE(name, mode, show, store, index) \
	(&(&(struct nka_file) { { name, mode }, show, store, index })->attr)
#define READ_ONLY(name)		FILE(#name, 0444, name##_show, NULL, 0)
#define SETTING(name, index)	FILE(name, 0644, setting_show, setting_store, index)
#define STAT(name, index)	FILE(name, 0444, stat_show, NULL, index)

static struct attribute *top_files[] = {
	SETTING("enable", NKA_SETTING_ENABLE),
	SETTING("mode", NKA_SETTING_MODE),
	SETTING("detect", NKA_SETTING_DETECT),
	SETTING("recovery", NKA_SETTING_RECOVERY),
	SETTING("quiesce_fallback_ms", NKA_SETTING_QUIESCE_FALLBACK_MS),
	SETTING("quiesce_min_ms", NKA_SETTING_QUIESCE_MIN_MS),
	SETTING("proof_delay_ms", NKA_SETTING_PROOF_DELAY_MS),
	SETTING("target_query", NKA_SETTING_TARGET_QUERY),
	FILE("kato_ms", 0644, kato_ms_show, kato_ms_store, NKA_INPUT_KATO_MS),
	FILE("confirm_loss", 0200, NULL, confirm_loss_store, NKA_INPUT_CONFIRM_LOSS),
	READ_ONLY(active_mode),
	READ_ONLY(katt_ms),
	READ_ONLY(tbkas),
	READ_ONLY(state),
	READ_ONLY(self_check),
	READ_ONLY(cqt_ms),
	READ_ONLY(recovery_methods),
	READ_ONLY(wait_ms),
	READ_ONLY(recovery_remaining_ms),
	READ_ONLY(held_commands),
	READ_ONLY(last_loss),
	READ_ONLY(last_recovery),
	READ_ONLY(last_source),
	NULL
};

static struct attribute *stats_files[] = {
#define NKA_STAT(constant, name) STAT(name, constant),
#include "ctrl/stat_list.h"
#undef NKA_STAT
#define NKA_METHOD(constant, name, ...) STAT("recoveries_" name, NKA_STAT_RECOVERIES + (constant)),
#include "protocol/method_list.h"
#undef NKA_METHOD
	FILE("clear", 0200, NULL, clear_store, NKA_INPUT_CLEAR),
	NULL
};

static struct attribute *probe_files[] = {
	FILE("withhold_ms", 0200, NULL, withhold_ms_store, NKA_INPUT_WITHHOLD_MS),
	READ_ONLY(outcome),
	READ_ONLY(since_keep_alive_ms),
	READ_ONLY(since_command_ms),
	NULL
};

static const struct attribute_group top_group = { .attrs = top_files };
static const struct attribute_group stats_group = { .name = "stats", .attrs = stats_files };
static const struct attribute_group probe_group = { .name = "probe", .attrs = probe_files };
static const struct attribute_group *ctrl_groups[] = {
	&top_group, &stats_group, &probe_group, NULL
};

static struct attribute *removed_files[] = {
	FILE("confirm_loss", 0200, NULL, confirm_loss_store, NKA_INPUT_CONFIRM_LOSS),
	READ_ONLY(subsysnqn),
	READ_ONLY(transport),
	READ_ONLY(recovery_remaining_ms),
	READ_ONLY(held_commands),
	READ_ONLY(last_loss),
	NULL
};

static const struct attribute_group removed_group = { .attrs = removed_files };
static const struct attribute_group *removed_groups[] = { &removed_group, NULL };

static ssize_t nka_file_show(struct kobject *kobj, struct attribute *attr, char *page)
{
	struct nka_ctrl *ctrl = container_of(kobj, struct nka_directory, kobj)->ctrl;
	struct nka_file *file = container_of(attr, struct nka_file, attr);

	return file->show ? nka_locked(file->show(ctrl, file->index, page)) : -EACCES;
}

static ssize_t nka_file_store(struct kobject *kobj, struct attribute *attr, const char *text,
			      size_t length)
{
	struct nka_ctrl *ctrl = container_of(kobj, struct nka_directory, kobj)->ctrl;
	struct nka_file *file = container_of(attr, struct nka_file, attr);
	u32 value;
	int err;

	if (!file->store)
		return -EACCES;
	err = nka_setting_parse(ctrl->name, file->index, text, length, &value) ?:
	      file->store(ctrl, file->index, value);
	return err ?: (ssize_t)length;
}

static void nka_directory_release(struct kobject *kobj)
{
	kfree(container_of(kobj, struct nka_directory, kobj));
}

static const struct sysfs_ops file_ops = {
	.show = nka_file_show,
	.store = nka_file_store,
};

static const struct kobj_type ctrl_type = {
	.release = nka_directory_release,
	.sysfs_ops = &file_ops,
	.default_groups = ctrl_groups,
};

static const struct kobj_type removed_type = {
	.release = nka_directory_release,
	.sysfs_ops = &file_ops,
	.default_groups = removed_groups,
};

static struct nka_directory *create_directory(struct nka_ctrl *ctrl, const struct kobj_type *type,
					      struct kobject *parent, const char *name)
{
	struct nka_directory *directory = kzalloc(sizeof(*directory), GFP_KERNEL);
	int err;

	if (!directory)
		return ERR_PTR(-ENOMEM);
	directory->ctrl = ctrl;
	err = kobject_init_and_add(&directory->kobj, type, parent, "%s", name);
	if (err) {
		kobject_put(&directory->kobj);
		return ERR_PTR(err);
	}
	directory->state_file = sysfs_get_dirent(directory->kobj.sd, "state");
	return directory;
}

/*
 * Set ctrl->directory to @directory, which may be NULL, and delete the previous directory. The
 * deletion waits until all reads and writes of the previous directory's files have finished.
 */
static void replace_directory(struct nka_ctrl *ctrl, struct nka_directory *directory)
{
	spin_lock_irq(&nka_lock);
	swap(ctrl->directory, directory);
	spin_unlock_irq(&nka_lock);
	if (!directory)
		return;
	kobject_del(&directory->kobj);
	sysfs_put(directory->state_file);
	kobject_put(&directory->kobj);
}

/**
 * nka_sysfs_add() - create a controller's directory "keepalive"
 * @ctrl: the controller
 *
 * Context: May sleep. The caller must not hold nka_lock.
 * Return: 0 or a negative errno.
 */
int nka_sysfs_add(struct nka_ctrl *ctrl)
{
	struct nka_directory *directory = create_directory(ctrl, &ctrl_type, &ctrl->dev->kobj,
							   "keepalive");

	if (!IS_ERR(directory))
		replace_directory(ctrl, directory);
	return PTR_ERR_OR_ZERO(directory);
}

/**
 * nka_sysfs_move_to_removed() - replace a controller's directory with one under removed/
 * @ctrl: a controller that is being removed during a recovery wait
 *
 * The new directory is named nvmeN.ID, where ID is the ID of the controller's newest association.
 * The name nvmeN alone would not be unique, because nvme-core can give it to another controller
 * while the wait goes on. If the directory cannot be created, the wait goes on without a
 * directory.
 *
 * Context: May sleep. The caller must not hold nka_lock.
 */
void nka_sysfs_move_to_removed(struct nka_ctrl *ctrl)
{
	struct nka_directory *directory;
	char name[32];

	snprintf(name, sizeof(name), "%s.%u", ctrl->name, ctrl->assoc->id);
	directory = create_directory(ctrl, &removed_type, removed_kobj, name);
	if (IS_ERR(directory))
		dev_warn(ctrl->dev, "keepalive: cannot show the wait in sysfs (%pe); it goes on\n",
			 directory);
	replace_directory(ctrl, IS_ERR(directory) ? NULL : directory);
}

/**
 * nka_sysfs_remove() - delete a controller's directory, if it has one
 * @ctrl: the controller
 *
 * Context: May sleep. The caller must not hold nka_lock.
 */
void nka_sysfs_remove(struct nka_ctrl *ctrl)
{
	replace_directory(ctrl, NULL);
}

/**
 * nka_sysfs_notify_state() - wake the processes that poll a controller's sysfs file "state"
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 */
void nka_sysfs_notify_state(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->directory && ctrl->directory->state_file)
		sysfs_notify_dirent(ctrl->directory->state_file);
}

/**
 * nka_sysfs_init() - create /sys/module/nvme_keepalive/removed/
 *
 * Context: Module load. May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_sysfs_init(void)
{
	removed_kobj = kobject_create_and_add("removed", &THIS_MODULE->mkobj.kobj);
	return removed_kobj ? 0 : -ENOMEM;
}

/**
 * nka_sysfs_exit() - delete /sys/module/nvme_keepalive/removed/
 *
 * Context: May sleep. Every removed controller must have been freed.
 */
void nka_sysfs_exit(void)
{
	kobject_put(removed_kobj);
}
