// SPDX-License-Identifier: GPL-2.0
/*
 * Enterprise Linux 9 has its own treatment of REQ_FAILFAST_TRANSPORT. nvme_update_ana() came with
 * that change, and so identifies it.
 */
#include "nvme-core.h"

typeof(nvme_update_ana) *probe;
