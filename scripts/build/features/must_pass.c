// SPDX-License-Identifier: GPL-2.0
/* If this does not compile, no other probe's failure means anything. */
#include <linux/hrtimer.h>

#include "nvme-core.h"

static_assert(sizeof(struct nvme_ctrl));
