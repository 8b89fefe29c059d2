// SPDX-License-Identifier: GPL-2.0
/* The top of the bridge: installs every hook, then finds the controllers. */
#include "aer.h"
#include "attach.h"
#include "bridge.h"
#include "freeze.h"
#include "hook.h"
#include "layout.h"
#include "lifecycle.h"
#include "link.h"
#include "refusal.h"
#include "teardown.h"
#include "verdict.h"
#include "watch.h"

int nka_bridge_init(const struct nka_bridge_ops *ops)
{
	int err = nka_check_build() ?: nka_links_init();

	if (err)
		return err;
	nka_ops = ops;
	nka_rounds_read_limit();

	/* Even with no controller yet: a hook that cannot be had must fail the load. */
	err = nka_watch_get();
	if (!err) {
		err = nka_hook_lifecycle() ?: nka_hook_refusals() ?: nka_hook_teardown() ?:
		      nka_hook_freezes() ?: nka_hook_events() ?: nka_hooks_start() ?:
		      nka_attach_all();
		nka_watch_put();
	}
	if (err)
		nka_bridge_exit();
	return err;
}

void nka_bridge_exit(void)
{
	/* First, since a reconnect that waits for a held request keeps its link. */
	nka_stop_awaiting_paths();
	nka_detach_all();
	nka_watch_exit();
	nka_hooks_remove();
	nka_links_exit();
}
