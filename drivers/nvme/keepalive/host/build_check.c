// SPDX-License-Identifier: GPL-2.0
/*
 * Checks that the running nvme-core is the one that the module was built for. The module reads and
 * writes nvme-core's private structures, whose layout can differ in any other build.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/fs.h>
#include <linux/kallsyms.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "build_check.h"
#include "compat.h"

#define NOTES_BYTES	4096

/*
 * Publish the expected build ID in modinfo. "nvme-keepalive check" compares that ID with an
 * installed kernel's, and so can warn before the kernel is booted that nka_check_build() would fail
 * on it.
 */
MODULE_INFO(nvme_core_build_id, NKA_CORE_BUILD_ID_HEX);

/**
 * nka_read_file() - read the start of a file, to get a value that the kernel shows only in sysfs
 * @name: the file's path
 * @buffer: receives the data, without a terminating NUL
 * @size: the most bytes to read
 *
 * Context: May sleep.
 * Return: the number of bytes read, or a negative errno.
 */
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

/**
 * nka_check_build() - compare nvme-core's build ID with the one recorded at build time
 *
 * Equal build IDs prove that the layouts are identical. The build ID is used because it is the only
 * such proof that works on every kernel, with or without BTF and CONFIG_MODVERSIONS. A module can
 * read the ID only from the ELF notes in sysfs.
 *
 * Context: May sleep.
 * Return: 0 if the IDs match, -ENOEXEC if they differ, or another negative errno if the notes
 *	cannot be read.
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

/**
 * nka_check_ctrl() - check the layout of struct nvme_ctrl against a real controller
 * @dev: a device of the nvme class
 *
 * This backs up nka_check_build() by testing fields whose values are known. No pointer in the
 * structure is dereferenced, so a wrong layout cannot cause a wild access.
 *
 * Context: Any context.
 * Return: 0, or -ENOEXEC if the fields are not where the module expects them.
 */
int nka_check_ctrl(struct device *dev)
{
	struct nvme_ctrl *ctrl = dev_get_drvdata(dev);
	char work_name[KSYM_SYMBOL_LEN];

	if (dev == &ctrl->ctrl_device && dev == ctrl->device) {
		sprint_symbol_no_offset(work_name, (unsigned long)ctrl->ka_work.work.func);
		if (!IS_ENABLED(CONFIG_KALLSYMS) || strstarts(work_name, "nvme_keep_alive_work"))
			return 0;
	}
	dev_err(dev, "keepalive: nvme-core's layout is not the one the module was built for\n");
	return -ENOEXEC;
}
