// SPDX-License-Identifier: GPL-2.0
/* Since Linux 6.10, nvmf_should_reconnect() takes the status of the failed attempt. */
#include "nvme-core.h"

static_assert(__same_type(&nvmf_should_reconnect, bool (*)(struct nvme_ctrl *, int)));
