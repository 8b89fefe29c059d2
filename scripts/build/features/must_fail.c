// SPDX-License-Identifier: GPL-2.0
/* If this compiles, no other probe's success means anything. */
#include "nvme-core.h"

static_assert(__same_type(&nvme_complete_rq, int (*)(void)));
