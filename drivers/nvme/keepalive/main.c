// SPDX-License-Identifier: GPL-2.0
/* Module load and unload. */
#include <linux/delay.h>
#include <linux/module.h>

#include "callbacks.h"
#include "ctrl/messages.h"
#include "detach.h"
#include "hold/hold.h"
#include "query/port.h"
#include "recovery/recovery.h"
#include "removed_ctrl.h"
#include "sysfs.h"

#define CREATE_TRACE_POINTS
#include <trace/events/nvme_keepalive.h>

#define UNLOAD_POLL_MS	20

/* Wait until no command is held, then detach from all controllers and remove the hooks. */
static void nka_drain_and_unhook(void)
{
	/*
	 * An association can be lost while nka_prepare_to_unload() runs, and that function can
	 * itself reset an association. In both cases more commands may be held, so repeat until
	 * nka_recovery_close() finds that nothing is held.
	 */
	for (;;) {
		nka_recovery_await_all();
		nka_holds_await_retries();
		nka_prepare_to_unload();
		if (nka_recovery_close())
			break;
		msleep(UNLOAD_POLL_MS);
	}
	nka_host_detach();
	nka_removed_ctrls_await();
}

static int __init nka_init(void)
{
	int err = nka_messages_init();

	if (err)
		return err;
	err = nka_ctrls_init();
	if (err)
		goto exit_messages;
	err = nka_ports_init();
	if (err)
		goto exit_ctrls;
	err = nka_holds_init();
	if (err)
		goto exit_ports;
	err = nka_sysfs_init();
	if (err)
		goto exit_holds;
	err = nka_host_attach(&nka_ctrl_callbacks);
	if (!err)
		return 0;

	nka_drain_and_unhook();
	nka_sysfs_exit();
exit_holds:
	nka_holds_exit();
exit_ports:
	nka_ports_exit();
exit_ctrls:
	nka_ctrls_exit();
exit_messages:
	nka_messages_exit();
	return err;
}

static void __exit nka_exit(void)
{
	nka_drain_and_unhook();
	nka_warn_of_unprotected();
	nka_sysfs_exit();
	nka_holds_exit();
	nka_ports_exit();
	nka_ctrls_exit();
	nka_messages_exit();
}

module_init(nka_init);
module_exit(nka_exit);

MODULE_DESCRIPTION("NVMe host keep-alive and communication loss recovery");
MODULE_AUTHOR("The nvme-keepalive developers");
MODULE_LICENSE("GPL");
MODULE_VERSION(NKA_VERSION);
