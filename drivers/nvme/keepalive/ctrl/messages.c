// SPDX-License-Identifier: GPL-2.0
/*
 * Log lines and uevents, delivered in order by a workqueue of their own. A slow
 * console must not make a Keep Alive late, and a uevent can wait for memory
 * that only the release of held writes would free.
 */
#include <linux/module.h>
#include <linux/slab.h>

#include "messages.h"

#define TEXT_BYTES	256
#define MAX_VARIABLES	8

struct report {
	struct work_struct work;
	struct device *dev;	/* NULL for an orphan */
	int instance;
	const char *level;	/* NULL for a uevent */
	char text[TEXT_BYTES];
};

static struct workqueue_struct *report_wq;

/* An orphan's events are the module's own, and name the controller. */
static void send_uevent(struct report *report)
{
	char *variables[MAX_VARIABLES + 2] = {};
	char *rest = report->text;
	char controller[48];
	int i;

	for (i = 0; i < MAX_VARIABLES && rest; i++)
		variables[i] = strsep(&rest, " ");
	if (!report->dev) {
		snprintf(controller, sizeof(controller), "NVME_KEEPALIVE_CONTROLLER=nvme%d",
			 report->instance);
		variables[i] = controller;
	}
	kobject_uevent_env(report->dev ? &report->dev->kobj : &THIS_MODULE->mkobj.kobj, KOBJ_CHANGE,
			   variables);
}

static void deliver(struct work_struct *work)
{
	struct report *report = container_of(work, struct report, work);

	if (!report->level)
		send_uevent(report);
	else if (report->dev)
		dev_printk(report->level, report->dev, "keepalive: %s\n", report->text);
	else
		pr_warn("nvme nvme%d: keepalive: %s (controller removed)\n", report->instance,
			report->text);
	kfree(report);
}

static void post(struct nka_ctrl *ctrl, const char *level, struct va_format text)
{
	struct report *report = kmalloc(sizeof(*report), GFP_ATOMIC | __GFP_NOWARN);

	if (!report) {
		pr_warn("nvme %s: keepalive: %s%pV\n", ctrl->name,
			level ? "" : "no memory for the uevent ", &text);
		return;
	}
	INIT_WORK(&report->work, deliver);
	report->dev = ctrl->dev;
	report->instance = ctrl->instance;
	report->level = level;
	snprintf(report->text, sizeof(report->text), "%pV", &text);
	queue_work(report_wq, &report->work);
}

void nka_printk(struct nka_ctrl *ctrl, const char *level, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	post(ctrl, level, (struct va_format) { format, &args });
	va_end(args);
}

/* Rate-limited, for each controller apart. */
void nka_warn(struct nka_ctrl *ctrl, const char *format, ...)
{
	va_list args;

	if (!___ratelimit(&ctrl->warnings, KBUILD_MODNAME))
		return;
	va_start(args, format);
	post(ctrl, KERN_WARNING, (struct va_format) { format, &args });
	va_end(args);
}

/* @format gives NAME=value pairs with spaces between them: fixed words and numbers only. */
void nka_uevent(struct nka_ctrl *ctrl, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	post(ctrl, NULL, (struct va_format) { format, &args });
	va_end(args);
}

/* Reports take no reference to their device, so this comes before it goes. */
void nka_messages_flush(void)
{
	flush_workqueue(report_wq);
}

int nka_messages_init(void)
{
	/* nvme-core's delete work flushes it, and may only flush a queue with a rescuer. */
	report_wq = alloc_ordered_workqueue("nvme-keepalive-log", WQ_MEM_RECLAIM);
	return report_wq ? 0 : -ENOMEM;
}

void nka_messages_exit(void)
{
	destroy_workqueue(report_wq);
}
