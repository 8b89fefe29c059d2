// SPDX-License-Identifier: GPL-2.0
/* A multipath device that can outlive its last path. */
#include "nvme-core.h"

char probe[sizeof_field(struct nvme_ns_head, delayed_removal_secs)];
