// SPDX-License-Identifier: GPL-2.0
/*
 * The code under test. protocol/ does not need nvme-core, so the test module compiles its own
 * copy of protocol/. All the included files share this translation unit, so their static names
 * must not collide.
 */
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
