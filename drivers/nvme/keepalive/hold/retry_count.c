// SPDX-License-Identifier: GPL-2.0
/* nvme-core's max_retries, which it shows only in sysfs. */
#include <linux/kstrtox.h>
#include <linux/sched/mm.h>

#include "host/build_check.h"
#include "retry_count.h"

#define MAX_RETRIES_FILE	"/sys/module/nvme_core/parameters/max_retries"

/* nvme-core's default, until the file has been read */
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

/* Opening the file needs memory, so it is read again only before a write is given up. */
bool nka_max_retries_exceeded(unsigned int failures)
{
	if (failures > READ_ONCE(max_retries))
		nka_max_retries_read();
	return failures > READ_ONCE(max_retries);
}
