// SPDX-License-Identifier: GPL-2.0
/*
 * Sends a controller's kernel log lines and uevents. The caller only formats the text, and an
 * ordered workqueue delivers the message later. There are two reasons for that. First, a slow
 * console must not make a Keep Alive late. Second, sending a uevent can block on memory reclaim,
 * and reclaim may be waiting for held writes that the caller has yet to release.
 */
#include <linux/module.h>
#include <linux/slab.h>

#include "messages.h"

#define TEXT_BYTES	256
#define MAX_VARIABLES	8

struct message {
	struct work_struct work;
	struct device *dev;	/* NULL if the controller has been removed */
	int instance;
	const char *level;	/* the printk level of a log line, or NULL for a uevent */
	char text[TEXT_BYTES];
};

static struct workqueue_struct *message_wq;

/*
 * A removed controller has no device to send a uevent from. Its uevents come from the module's
 * kobject instead, with an extra variable that names the controller.
 */
static void send_uevent(struct message *message)
{
	char *variables[MAX_VARIABLES + 2] = {};
	char *rest = message->text;
	char controller[48];
	int i;

	for (i = 0; i < MAX_VARIABLES && rest; i++)
		variables[i] = strsep(&rest, " ");
	if (!message->dev) {
		snprintf(controller, sizeof(controller), "NVME_KEEPALIVE_CONTROLLER=nvme%d",
			 message->instance);
		variables[i] = controller;
	}
	kobject_uevent_env(message->dev ? &message->dev->kobj : &THIS_MODULE->mkobj.kobj,
			   KOBJ_CHANGE, variables);
}

static void deliver_message_work(struct work_struct *work)
{
	struct message *message = container_of(work, struct message, work);

	if (!message->level)
		send_uevent(message);
	else if (message->dev)
		dev_printk(message->level, message->dev, "keepalive: %s\n", message->text);
	else
		pr_warn("nvme nvme%d: keepalive: %s (controller removed)\n", message->instance,
			message->text);
	kfree(message);
}

static void queue_message(struct nka_ctrl *ctrl, const char *level, struct va_format text)
{
	struct message *message = kmalloc(sizeof(*message), GFP_ATOMIC | __GFP_NOWARN);

	if (!message) {
		pr_warn("nvme %s: keepalive: %s%pV\n", ctrl->name,
			level ? "" : "no memory for the uevent ", &text);
		return;
	}
	INIT_WORK(&message->work, deliver_message_work);
	message->dev = ctrl->dev;
	message->instance = ctrl->instance;
	message->level = level;
	snprintf(message->text, sizeof(message->text), "%pV", &text);
	queue_work(message_wq, &message->work);
}

/**
 * nka_printk() - queue a kernel log line about a controller
 * @ctrl: the controller
 * @level: the printk level, such as KERN_ERR
 * @format: printf format of the line, without a prefix or a newline
 * @...: the arguments for @format
 *
 * Context: The caller holds nka_lock.
 */
void nka_printk(struct nka_ctrl *ctrl, const char *level, const char *format, ...)
{
	va_list args;

	lockdep_assert_held(&nka_lock);
	va_start(args, format);
	queue_message(ctrl, level, (struct va_format) { format, &args });
	va_end(args);
}

/**
 * nka_warn() - queue a rate-limited warning about a controller for the kernel log
 * @ctrl: the controller. Each controller has its own rate limit.
 * @format: printf format of the line, without a prefix or a newline
 * @...: the arguments for @format
 *
 * Context: The caller holds nka_lock.
 */
void nka_warn(struct nka_ctrl *ctrl, const char *format, ...)
{
	va_list args;

	lockdep_assert_held(&nka_lock);
	if (!___ratelimit(&ctrl->warnings, KBUILD_MODNAME))
		return;
	va_start(args, format);
	queue_message(ctrl, KERN_WARNING, (struct va_format) { format, &args });
	va_end(args);
}

/**
 * nka_uevent() - queue a "change" uevent for a controller
 * @ctrl: the controller
 * @format: printf format that gives up to MAX_VARIABLES NAME=value pairs, separated by spaces
 * @...: the arguments for @format. The text is split at every space, so pass only numbers and
 *	fixed strings without spaces.
 *
 * Context: The caller holds nka_lock.
 */
void nka_uevent(struct nka_ctrl *ctrl, const char *format, ...)
{
	va_list args;

	lockdep_assert_held(&nka_lock);
	va_start(args, format);
	queue_message(ctrl, NULL, (struct va_format) { format, &args });
	va_end(args);
}

/**
 * nka_messages_flush() - wait until all queued log lines and uevents have been delivered
 *
 * A queued message points to its controller's struct device, but holds no reference to that device.
 * So this function must be called before that device can be freed.
 *
 * Context: May sleep.
 */
void nka_messages_flush(void)
{
	flush_workqueue(message_wq);
}

/**
 * nka_messages_init() - create the workqueue that delivers log lines and uevents
 *
 * Context: Module load. May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_messages_init(void)
{
	/*
	 * nka_messages_flush() is called from nvme-core's delete work, which runs on a
	 * WQ_MEM_RECLAIM workqueue. Such work may flush only a workqueue that is WQ_MEM_RECLAIM
	 * too.
	 */
	message_wq = alloc_ordered_workqueue("nvme-keepalive-log", WQ_MEM_RECLAIM);
	return message_wq ? 0 : -ENOMEM;
}

/**
 * nka_messages_exit() - deliver the remaining messages, and destroy their workqueue
 *
 * Context: May sleep.
 */
void nka_messages_exit(void)
{
	destroy_workqueue(message_wq);
}
