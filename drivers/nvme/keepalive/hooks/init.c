// SPDX-License-Identifier: GPL-2.0
/* The top of the bridge: installs every hook, then finds the controllers. */
#include "aer.h"
#include "attach.h"
#include "complete_enable.h"
#include "ctrl_state.h"
#include "freeze.h"
#include "host/admin_submit.h"
#include "host/build_check.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "init.h"
#include "teardown.h"
#include "unsent.h"

/* Even if this fails, controllers may have been attached, and nka_host_detach() has to follow. */
int nka_host_attach(const struct nka_callbacks *ops)
{
	int err = nka_check_build() ?: nka_shadows_init() ?: nka_admin_init();

	if (err)
		return err;
	nka_ops = ops;

	/* Even with no controller yet: a hook that cannot be had must fail the load. */
	err = nka_complete_hook_get();
	if (err)
		return err;
	err = nka_hook_ctrl_state() ?: nka_hook_unsent() ?: nka_hook_teardown() ?:
	      nka_hook_freezes() ?: nka_hook_events() ?: nka_hooks_start() ?: nka_attach_all();
	nka_complete_hook_put();
	return err;
}

/* Once nothing is held, and nothing more can be. */
void nka_host_detach(void)
{
	nka_detach_all();
	nka_complete_hook_exit();
	nka_hooks_remove();
	nka_admin_exit();
	nka_shadows_exit();
}
