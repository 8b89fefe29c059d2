// SPDX-License-Identifier: GPL-2.0
/* This function came with Enterprise Linux 9's own treatment of REQ_FAILFAST_TRANSPORT. */
#include "nvme-core.h"

typeof(nvme_update_ana) *probe;
