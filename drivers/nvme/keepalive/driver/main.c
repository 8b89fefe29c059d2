// SPDX-License-Identifier: GPL-2.0
#include <linux/module.h>

#include "ctrl.h"
#include "report.h"

#define CREATE_TRACE_POINTS
#include <trace/events/nvme_keepalive.h>

static const struct nka_bridge_ops driver_ops = {
	.attach = nka_ctrl_attach,
	.drain = nka_ctrl_drain,
	.detach = nka_ctrl_detach,
	.opened = nka_assoc_opened,
	.enabled = nka_assoc_enabled,
	.live = nka_assoc_live,
	.disabled = nka_assoc_disabled,
	.ended = nka_assoc_ended,
	.kato_set = nka_setup_kato_set,
	.lost = nka_recovery_hold,
	.answered = nka_recovery_answered,
	.stopped = nka_recovery_stopped,
	.await_release = nka_recovery_await_release,
};

static int __init nka_init(void)
{
	int err = nka_reports_init();

	if (err)
		return err;
	err = nka_ctrls_init();
	if (err)
		goto exit_reports;
	err = nka_bridge_init(&driver_ops);
	if (err)
		goto exit_ctrls;
	return 0;

exit_ctrls:
	nka_ctrls_exit();
exit_reports:
	nka_reports_exit();
	return err;
}

static void __exit nka_exit(void)
{
	nka_recovery_await_all();
	nka_bridge_exit();
	nka_ctrls_exit();
	nka_reports_exit();
}

module_init(nka_init);
module_exit(nka_exit);

MODULE_DESCRIPTION("NVMe host keep-alive and communication loss recovery");
MODULE_AUTHOR("The nvme-keepalive developers");
MODULE_LICENSE("GPL");
MODULE_VERSION(NKA_VERSION);
