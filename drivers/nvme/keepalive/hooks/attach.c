// SPDX-License-Identifier: GPL-2.0
/* Gives each fabrics controller a shadow, from device_add() to device_del(). */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/cpu.h>

#include "association.h"
#include "attach.h"
#include "complete_enable.h"
#include "host/build_check.h"
#include "host/shadow.h"
#include "host/takeover.h"

static DEFINE_MUTEX(follow_lock);
static bool following, closed;
static int attach_error;

static int attach(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;
	int err;

	err = nka_hook_core_sender(ctrl);
	if (err)
		return err;
	shadow = nka_shadow_alloc(ctrl);
	if (!shadow)
		return -ENOMEM;
	nka_traffic_init(shadow);

	err = nka_complete_hook_get();
	if (err)
		goto free_shadow;
	shadow->owner = nka_ops->attach(shadow, ctrl->device);
	err = PTR_ERR_OR_ZERO(shadow->owner);
	if (err)
		goto put_watch;

	nka_shadow_publish(shadow);
	/* Either the state's wrapper finds the shadow, or the state is seen here. */
	smp_mb();
	nka_association_adopt(shadow);
	return 0;

put_watch:
	nka_complete_hook_put();
free_shadow:
	nka_shadow_free(shadow);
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
	struct nka_shadow *shadow = nka_shadow_get(dev_get_drvdata(dev));
	bool removed = !READ_ONCE(closed);

	if (!shadow)
		return;
	if (removed)
		nka_association_end(shadow);
	nka_ops->drain(shadow->owner, removed);
	nka_stop_core_sender(shadow);
	nka_shadow_withdraw(shadow);

	nka_ops->detach(shadow->owner);
	nka_complete_hook_put();
	nka_shadow_free(shadow);
}

static struct class_interface interface = {
	.add_dev = ctrl_added,
	.remove_dev = ctrl_removed,
};

/* nvme-core does not export its class, so it is learnt from the first controller. */
int nka_attach_follow(struct device *any_ctrl)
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

/* Fails if a controller that exists cannot be attached. Call nka_detach_all() either way. */
int nka_attach_all(void)
{
	struct device *dev = get_any_ctrl();
	int err;

	if (!dev)
		return 0;
	err = nka_attach_follow(dev);
	put_device(dev);
	return err ?: READ_ONCE(attach_error);
}

static int ctrl_has_io(struct device *dev, void *matches)
{
	struct nka_shadow *shadow = nka_shadow_get(dev_get_drvdata(dev));
	bool found = shadow && nka_shadow_any_io(shadow, matches);

	nka_shadow_put(shadow);
	return found;
}

/* Whether an I/O request that @matches is in flight on any controller. May sleep. */
bool nka_any_io(bool (*matches)(struct request *rq))
{
	/* Pairs with the release in nka_attach_follow(). */
	return smp_load_acquire(&following) &&
	       class_for_each_device(interface.class, NULL, matches, ctrl_has_io) > 0;
}

void nka_detach_all(void)
{
	mutex_lock(&follow_lock);
	WRITE_ONCE(closed, true);
	mutex_unlock(&follow_lock);
	if (following)
		class_interface_unregister(&interface);
}
