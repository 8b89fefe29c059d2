// SPDX-License-Identifier: GPL-2.0
/* After Linux 7.0, nvme_wait_freeze_timeout() takes no timeout, and chooses one itself. */
#include "nvme-core.h"

static_assert(__same_type(&nvme_wait_freeze_timeout, int (*)(struct nvme_ctrl *)));
