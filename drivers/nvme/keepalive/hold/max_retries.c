// SPDX-License-Identifier: GPL-2.0
/* Reads nvme-core's max_retries parameter from sysfs, because nvme-core does not export it. */
#include <linux/kstrtox.h>
#include <linux/sched/mm.h>

#include "host/build_check.h"
#include "max_retries.h"

#define MAX_RETRIES_FILE	"/sys/module/nvme_core/parameters/max_retries"

/* The value that was last read. Until a read succeeds, it is nvme-core's default. */
static u8 max_retries = 5;

void nka_max_retries_read(void)
{
	unsigned int noio = memalloc_noio_save();
	char text[8] = "";
	u8 value;

	if (nka_read_file(MAX_RETRIES_FILE, text, sizeof(text) - 1) >= 0 &&
	    !kstrtou8(text, 10, &value))
		WRITE_ONCE(max_retries, value);
	memalloc_noio_restore(noio);
}

/*
 * Compares @failures with nvme-core's max_retries, and returns true if @failures is higher.
 *
 * Opening the sysfs file needs memory, so the file is read again only when @failures exceeds the
 * cached value. A raised limit therefore takes effect at once, but a lowered limit takes effect
 * only at that next read.
 */
bool nka_max_retries_exceeded(unsigned int failures)
{
	if (failures > READ_ONCE(max_retries))
		nka_max_retries_read();
	return failures > READ_ONCE(max_retries);
}
