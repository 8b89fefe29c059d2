// SPDX-License-Identifier: GPL-2.0
/* This must not compile. If it does, the success of another feature test means nothing. */
#include "nvme-core.h"

static_assert(__same_type(&nvme_complete_rq, int (*)(void)));
