// SPDX-License-Identifier: GPL-2.0
/* This must compile. If it does not, the failure of another feature test means nothing. */
#include <linux/hrtimer.h>

#include "nvme-core.h"

static_assert(sizeof(struct nvme_ctrl));
