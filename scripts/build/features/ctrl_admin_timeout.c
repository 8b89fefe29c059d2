// SPDX-License-Identifier: GPL-2.0
/* Linux 7.2 gives each controller its own timeout for admin commands, in jiffies. */
#include "nvme-core.h"

static_assert(sizeof_field(struct nvme_ctrl, admin_timeout));
