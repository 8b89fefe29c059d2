// SPDX-License-Identifier: GPL-2.0
/* Linux 6.4 stopped passing a class interface to its own callbacks. */
#include <linux/device.h>

static_assert(__same_type(((struct class_interface *)0)->add_dev, int (*)(struct device *)));
