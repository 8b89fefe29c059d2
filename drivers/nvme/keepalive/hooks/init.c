// SPDX-License-Identifier: GPL-2.0
/* Installs the hooks and attaches the controllers at module load, and undoes both at unload. */
#include "hooks.h"
#include "host/admin_submit.h"
#include "host/build_check.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "init.h"

/**
 * nka_host_attach() - check nvme-core's build, install every hook, and attach the controllers
 * @ops: the callbacks through which the hooks report
 *
 * Some controllers may have been attached even if this fails, so the caller has to call
 * nka_host_detach() in either case.
 *
 * Context: Module initialisation. May sleep.
 * Return: 0 or a negative errno.
 */
int nka_host_attach(const struct nka_callbacks *ops)
{
	int err = nka_check_build() ?: nka_shadows_init() ?: nka_admin_init();

	if (err)
		return err;
	nka_ops = ops;

	/*
	 * Register the I/O path's hooks now, even if there is no controller yet, to find out
	 * whether ftrace allows them. If it does not, the load must fail, rather than leave a later
	 * controller unprotected.
	 */
	err = nka_complete_hook_get();
	if (err)
		return err;
	err = nka_hook_ctrl_state() ?: nka_hook_unsent() ?: nka_hook_teardown() ?:
	      nka_hook_freezes() ?: nka_hook_aer() ?: nka_hooks_start() ?: nka_attach_all();
	nka_complete_hook_put();
	return err;
}

/**
 * nka_host_detach() - detach every controller and remove every hook
 *
 * Call this only when no command is held, and no further command can become held.
 *
 * Context: Sleeps until no wrapper is running.
 */
void nka_host_detach(void)
{
	nka_detach_all();
	nka_complete_hook_exit();
	nka_hooks_remove();
	nka_admin_exit();
	nka_shadows_exit();
}
