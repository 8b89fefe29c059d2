// SPDX-License-Identifier: GPL-2.0
/* Since Linux 6.4, the callbacks of a struct class_interface take only the device. */
#include <linux/device.h>

static_assert(__same_type(((struct class_interface *)0)->add_dev, int (*)(struct device *)));
