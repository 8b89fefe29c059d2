// SPDX-License-Identifier: GPL-2.0
/* Linux 6.2 renamed nvme_start_admin_queue() and nvme_start_queues(). */
#include "nvme-core.h"

typeof(nvme_unquiesce_admin_queue) *probe;
