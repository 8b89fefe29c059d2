// SPDX-License-Identifier: GPL-2.0
/*
 * Finds the fabrics controllers, and gives each a shadow from its device_add() to its device_del().
 * A class interface on the nvme class does this: the driver core calls ctrl_added() for each
 * controller that exists or appears, and ctrl_removed() when a controller is deleted or the
 * interface is unregistered.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/cpu.h>

#include "hooks.h"
#include "host/build_check.h"
#include "host/shadow.h"
#include "host/takeover.h"

/* Ensures that the class interface is registered only once, and not after an unload has begun. */
static DEFINE_MUTEX(class_watch_lock);
static bool watching_class, unloading;
/*
 * The last error of ctrl_added(), kept for nka_attach_all() because the driver core ignores the
 * result of ->add_dev().
 */
static int attach_error;

static int attach_ctrl(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;
	int err;

	err = nka_hook_keep_alive_work(ctrl);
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
		goto put_hook;

	nka_shadow_publish(shadow);
	/*
	 * The controller may be going live right now. Publish the shadow before reading the state.
	 * Then either wrap_nvme_change_ctrl_state() finds the shadow, or nka_association_adopt()
	 * sees NVME_CTRL_LIVE here.
	 */
	smp_mb();
	nka_association_adopt(shadow);
	return 0;

put_hook:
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

	/* Only fabrics controllers have ctrl->opts. PCIe controllers get no shadow. */
	if (!err && ctrl->opts)
		err = attach_ctrl(ctrl);
	if (err) {
		dev_err(dev, "keepalive: cannot attach (%pe): this controller is NOT protected\n",
			ERR_PTR(err));
		attach_error = err;
	}
	return err;
}

/*
 * Detaches the module from a controller. Called when the controller's device is deleted, and for
 * every remaining controller when the module unloads. Only a deletion is reported as the end of the
 * association, because after an unload nvme-core goes on using the association.
 */
#ifdef NKA_HAVE_ADD_DEV_ONE_ARGUMENT
static void ctrl_removed(struct device *dev)
#else
static void ctrl_removed(struct device *dev, struct class_interface *interface)
#endif
{
	struct nka_shadow *shadow = nka_shadow_get(dev_get_drvdata(dev));
	bool removed = !READ_ONCE(unloading);

	if (!shadow)
		return;
	if (removed)
		nka_association_end(shadow);
	nka_ops->drain(shadow->owner, removed);
	nka_stop_keep_alive_work(shadow);
	nka_shadow_unpublish(shadow);

	nka_ops->detach(shadow->owner);
	nka_complete_hook_put();
	nka_shadow_free(shadow);
}

static struct class_interface interface = {
	.add_dev = ctrl_added,
	.remove_dev = ctrl_removed,
};

/*
 * Registers the class interface, which attaches every existing controller. Does nothing if the
 * interface is already registered, or if the module is unloading. nvme-core does not export its
 * class, so the class is taken from @any_ctrl, the device of any NVMe controller. Returns 0 or a
 * negative errno. May sleep.
 */
int nka_watch_nvme_class(struct device *any_ctrl)
{
	int err = 0;

	/*
	 * Test the flag without class_watch_lock first, because every reconnect calls this function
	 * and must not wait for that lock. Pairs with the release below.
	 */
	if (smp_load_acquire(&watching_class))
		return 0;

	mutex_lock(&class_watch_lock);
	if (!watching_class && !unloading) {
		interface.class = any_ctrl->class;
		err = class_interface_register(&interface);
		/* Publishes interface.class. Pairs with the acquires here and in nka_any_io(). */
		smp_store_release(&watching_class, !err);
	}
	mutex_unlock(&class_watch_lock);
	return err;
}

/*
 * Returns a reference to the device of any NVMe controller, or NULL if there is none. The search
 * walks devices_kset, in which the driver core keeps all devices. That kset is not exported, but
 * every device points to it, so the pointer is taken from a CPU's device.
 */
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

/*
 * Attaches the controllers that exist when the module loads. If there is no NVMe controller yet,
 * this does nothing, and wrap_nvmf_connect_admin_queue() registers the class interface at the first
 * Connect. Returns a negative errno if any controller cannot be attached, and otherwise 0.
 * nka_detach_all() has to be called even after a failure.
 */
int nka_attach_all(void)
{
	struct device *dev = get_any_ctrl();
	int err;

	if (!dev)
		return 0;
	err = nka_watch_nvme_class(dev);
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

/**
 * nka_any_io() - look for a matching I/O request in flight on any attached controller
 * @matches: tests one request; must not sleep
 *
 * Context: May sleep.
 * Return: true if a request matches, and also if some controller's tag set is locked and cannot be
 *	searched now.
 */
bool nka_any_io(bool (*matches)(struct request *rq))
{
	/* Pairs with the release in nka_watch_nvme_class(). */
	return smp_load_acquire(&watching_class) &&
	       class_for_each_device(interface.class, NULL, matches, ctrl_has_io) > 0;
}

/* Detaches every controller, and keeps any more from being attached. May sleep. */
void nka_detach_all(void)
{
	mutex_lock(&class_watch_lock);
	WRITE_ONCE(unloading, true);
	mutex_unlock(&class_watch_lock);
	if (watching_class)
		class_interface_unregister(&interface);
}
