// SPDX-License-Identifier: GPL-2.0
/*
 * A test module that appends one page of 'A' to the first zone of a device when it is loaded. It
 * exists because no system call submits a REQ_OP_ZONE_APPEND bio to a block device. If the append
 * fails, so does the load.
 */
#include <linux/blkdev.h>
#include <linux/file.h>
#include <linux/module.h>

static char *device;
module_param(device, charp, 0);

static int append(struct block_device *bdev, struct page *page)
{
	struct bio_vec vec;
	struct bio bio;
	int err;

	memset(page_address(page), 'A', PAGE_SIZE);
	bio_init(&bio, bdev, &vec, 1, REQ_OP_ZONE_APPEND);
	__bio_add_page(&bio, page, PAGE_SIZE, 0);
	err = submit_bio_wait(&bio);
	bio_uninit(&bio);
	return err;
}

static int __init appender_init(void)
{
	struct file *file = filp_open(device ?: "", O_RDWR, 0);
	struct page *page;
	int err = -ENOMEM;

	if (IS_ERR(file))
		return PTR_ERR(file);
	page = alloc_page(GFP_KERNEL);
	if (page) {
		err = append(I_BDEV(file->f_mapping->host), page);
		__free_page(page);
	}
	fput(file);
	return err;
}

static void __exit appender_exit(void)
{
}

module_init(appender_init);
module_exit(appender_exit);

MODULE_DESCRIPTION("Test helper for nvme-keepalive");
MODULE_LICENSE("GPL");
