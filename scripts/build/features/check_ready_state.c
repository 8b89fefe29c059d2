// SPDX-License-Identifier: GPL-2.0
/* In Linux 6.12, __nvme_check_ready() takes the state that its caller saw. In 6.1 it does not. */
#include "nvme-core.h"

static_assert(__same_type(&__nvme_check_ready,
			  bool (*)(struct nvme_ctrl *, struct request *, bool,
				   enum nvme_ctrl_state)));
