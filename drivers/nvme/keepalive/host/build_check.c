// SPDX-License-Identifier: GPL-2.0
/* What nvme-core shows only in sysfs, above all that it is the one the module was built for. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/fs.h>
#include <linux/kallsyms.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "build_check.h"
#include "compat.h"

#define NOTES_BYTES	4096

/* Lets "nvme-keepalive check" tell before a boot that nka_check_build() would fail. */
MODULE_INFO(nvme_core_build_id, NKA_CORE_BUILD_ID_HEX);

ssize_t nka_read_file(const char *name, char *buffer, size_t size)
{
	struct file *file = filp_open(name, O_RDONLY, 0);
	loff_t position = 0;
	ssize_t length;

	if (IS_ERR(file))
		return PTR_ERR(file);
	length = kernel_read(file, buffer, size, &position);
	filp_close(file, NULL);
	return length;
}

static bool has_build_id(const char *notes, ssize_t length)
{
	const ssize_t id_bytes = sizeof(NKA_CORE_BUILD_ID) - 1;
	ssize_t at;

	for (at = 0; at + id_bytes <= length; at++)
		if (!memcmp(notes + at, NKA_CORE_BUILD_ID, id_bytes))
			return true;
	return false;
}

/*
 * The build ID is the one proof of an identical layout that every kernel has,
 * with or without BTF and MODVERSIONS. Only sysfs offers it to modules.
 */
int nka_check_build(void)
{
	char *notes = kmalloc(NOTES_BYTES, GFP_KERNEL);
	ssize_t length;
	int err = 0;

	if (!notes)
		return -ENOMEM;
	length = nka_read_file(NKA_CORE_NOTES, notes, NOTES_BYTES);
	if (length < 0) {
		err = length;
		pr_err("cannot open %s to check nvme-core's layout: %pe\n", NKA_CORE_NOTES,
		       ERR_PTR(err));
	} else if (!has_build_id(notes, length)) {
		pr_err("built for the layout of another nvme-core; rebuild for the running kernel\n");
		err = -ENOEXEC;
	}
	kfree(notes);
	return err;
}

/* A second opinion, from a real controller, that reads nothing through a pointer. */
int nka_check_ctrl(struct device *dev)
{
	struct nvme_ctrl *ctrl = dev_get_drvdata(dev);
	char sender[KSYM_SYMBOL_LEN];

	if (dev == &ctrl->ctrl_device && dev == ctrl->device) {
		sprint_symbol_no_offset(sender, (unsigned long)ctrl->ka_work.work.func);
		if (!IS_ENABLED(CONFIG_KALLSYMS) || strstarts(sender, "nvme_keep_alive_work"))
			return 0;
	}
	dev_err(dev, "keepalive: nvme-core's layout is not the one the module was built for\n");
	return -ENOEXEC;
}
