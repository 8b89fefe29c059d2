// SPDX-License-Identifier: GPL-2.0
/* The code under test. It needs no nvme-core, so the tests carry their own copy. */
#include <linux/module.h>

#include "protocol/aen_config.c"
#include "protocol/assoc_state.c"
#include "protocol/backoff.c"
#include "protocol/ccr.c"
#include "protocol/katt.c"
#include "protocol/query_pdu.c"
#include "protocol/query_rules.c"
#include "protocol/retry_class.c"
#include "protocol/send_timer.c"
#include "protocol/wait.c"
#include "protocol/wire_format.c"

MODULE_DESCRIPTION("KUnit tests for nvme-keepalive");
MODULE_LICENSE("GPL");
