// SPDX-License-Identifier: GPL-2.0
/* Linux 6.10 added the status of the failed attempt. */
#include "nvme-core.h"

static_assert(__same_type(&nvmf_should_reconnect, bool (*)(struct nvme_ctrl *, int)));
