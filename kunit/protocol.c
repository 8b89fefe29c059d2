// SPDX-License-Identifier: GPL-2.0
/* The code under test. It needs no nvme-core, so the tests carry their own copy. */
#include <linux/module.h>

#include "protocol/ccr.c"
#include "protocol/inquiry.c"
#include "protocol/katt.c"
#include "protocol/life.c"
#include "protocol/notices.c"
#include "protocol/query.c"
#include "protocol/query_pdu.c"
#include "protocol/retry.c"
#include "protocol/timer.c"
#include "protocol/wait.c"
#include "protocol/wire.c"

MODULE_DESCRIPTION("KUnit tests for nvme-keepalive");
MODULE_LICENSE("GPL");
