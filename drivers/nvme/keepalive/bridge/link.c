// SPDX-License-Identifier: GPL-2.0
/* Gives each fabrics controller a link, from device_add() to device_del(). */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/cpu.h>
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "link.h"

/* Changed only by the class interface, whose callbacks the driver core serialises. */
struct hlist_head nka_links[1 << NKA_LINK_HASH_BITS];

static DEFINE_MUTEX(follow_lock);
static bool following, closed;
static int attach_error;

struct nka_link *nka_link_get(struct nvme_ctrl *ctrl)
{
	struct nka_link *link;

	rcu_read_lock_sched();
	link = nka_link_find(ctrl);
	if (link && !refcount_inc_not_zero(&link->users))
		link = NULL;
	rcu_read_unlock_sched();
	return link;
}

void nka_link_put(struct nka_link *link)
{
	if (link && refcount_dec_and_test(&link->users))
		wake_up_var(&link->users);
}

static int attach(struct nvme_ctrl *ctrl)
{
	struct nka_link *link;
	int err;

	err = nka_hook_core_sender(ctrl);
	if (err)
		return err;
	link = kzalloc(sizeof(*link), GFP_KERNEL);
	if (!link)
		return -ENOMEM;
	link->ctrl = ctrl;
	link->heard.tick = jiffies;
	link->submitted.tick = jiffies;
	link->restarted.tick = jiffies;
	mutex_init(&link->lock);
	refcount_set(&link->users, 1);

	err = nka_watch_get();
	if (err)
		goto free_link;
	link->owner = nka_ops->attach(link, ctrl->device);
	err = PTR_ERR_OR_ZERO(link->owner);
	if (err)
		goto put_watch;

	hash_add_rcu(nka_links, &link->node, (unsigned long)ctrl);
	/* Either the state's wrapper finds the link, or the state is seen here. */
	smp_mb();
	nka_link_adopt(link);
	return 0;

put_watch:
	nka_watch_put();
free_link:
	kfree(link);
	return err;
}

#ifdef NKA_HAVE_ADD_DEV_ONE_ARGUMENT
static int ctrl_added(struct device *dev)
#else
static int ctrl_added(struct device *dev, struct class_interface *interface)
#endif
{
	struct nvme_ctrl *ctrl = dev_get_drvdata(dev);
	int err = nka_check_ctrl(dev);

	/* Only fabrics controllers have options. */
	if (!err && ctrl->opts)
		err = attach(ctrl);
	if (err) {
		dev_err(dev, "keepalive: cannot attach (%pe): this controller is NOT protected\n",
			ERR_PTR(err));
		attach_error = err;
	}
	return err;
}

#ifdef NKA_HAVE_ADD_DEV_ONE_ARGUMENT
static void ctrl_removed(struct device *dev)
#else
static void ctrl_removed(struct device *dev, struct class_interface *interface)
#endif
{
	struct nka_link *link = nka_link_get(dev_get_drvdata(dev));

	if (!link)
		return;
	nka_ops->drain(link->owner);
	nka_link_stop_core_sender(link);

	hash_del_rcu(&link->node);
	refcount_dec(&link->users);
	nka_link_put(link);
	wait_var_event(&link->users, !refcount_read(&link->users));

	nka_ops->detach(link->owner);
	nka_watch_put();
	kfree_rcu(link, rcu);
}

static struct class_interface interface = {
	.add_dev = ctrl_added,
	.remove_dev = ctrl_removed,
};

/* nvme-core does not export its class, so it is learnt from the first controller. */
int nka_links_follow(struct device *any_ctrl)
{
	int err = 0;

	/* Pairs with the release below; a reconnect must not wait for the mutex. */
	if (smp_load_acquire(&following))
		return 0;

	mutex_lock(&follow_lock);
	if (!following && !closed) {
		interface.class = any_ctrl->class;
		err = class_interface_register(&interface);
		/* Pairs with the acquire above. */
		smp_store_release(&following, !err);
	}
	mutex_unlock(&follow_lock);
	return err;
}

/* Every device is in one kset, which any device leads to. */
static struct device *get_any_ctrl(void)
{
	struct kset *devices = get_cpu_device(cpumask_first(cpu_online_mask))->kobj.kset;
	struct device *found = NULL;
	struct kobject *kobj;

	spin_lock(&devices->list_lock);
	list_for_each_entry(kobj, &devices->list, entry) {
		struct device *dev = kobj_to_dev(kobj);

		if (dev->class && !strcmp(dev->class->name, "nvme") &&
		    kobject_get_unless_zero(kobj)) {
			found = dev;
			break;
		}
	}
	spin_unlock(&devices->list_lock);
	return found;
}

/* Fails if a controller that exists cannot be attached. Call nka_links_exit() either way. */
int nka_links_init(void)
{
	struct device *dev = get_any_ctrl();
	int err;

	if (!dev)
		return 0;
	err = nka_links_follow(dev);
	put_device(dev);
	return err ?: READ_ONCE(attach_error);
}

void nka_links_exit(void)
{
	mutex_lock(&follow_lock);
	closed = true;
	mutex_unlock(&follow_lock);
	if (following)
		class_interface_unregister(&interface);
}

struct nka_family nka_link_family(struct nka_link *link)
{
	return (struct nka_family) { READ_ONCE(link->ctrl->subsys), link->ctrl->opts->host };
}

bool nka_link_is_fc(struct nka_link *link)
{
	return !strcmp(link->ctrl->opts->transport, "fc");
}

/* The loop transport cannot: its target would answer a request that had been freed. */
bool nka_link_can_time_out(struct nka_link *link)
{
	return link->ctrl->admin_tagset->ops->timeout;
}

u16 nka_link_cntlid(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->cntlid);
}

/* As of nvme-core's own last Identify. */
bool nka_link_tbkas(struct nka_link *link)
{
	return READ_ONCE(link->ctrl->ctratt) & NVME_CTRL_ATTR_TBKAS;
}

void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *))
{
#ifdef NKA_HAVE_HRTIMER_SETUP
	hrtimer_setup(timer, expired, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
#else
	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
	timer->function = expired;
#endif
}
