// SPDX-License-Identifier: GPL-2.0
/* After Linux 7.0, nvme-core chooses the timeout itself. */
#include "nvme-core.h"

static_assert(__same_type(&nvme_wait_freeze_timeout, int (*)(struct nvme_ctrl *)));
