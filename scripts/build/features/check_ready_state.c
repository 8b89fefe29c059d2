// SPDX-License-Identifier: GPL-2.0
/* Linux 6.12 passes in the state that the caller saw, and 6.1 does not. */
#include "nvme-core.h"

static_assert(__same_type(&__nvme_check_ready,
			  bool (*)(struct nvme_ctrl *, struct request *, bool,
				   enum nvme_ctrl_state)));
