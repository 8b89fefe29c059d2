// SPDX-License-Identifier: GPL-2.0
/*
 * A test module that makes a submitter sleep in nvme-tcp's ->queue_rq(), after the transport has
 * found the queue ready, as if the submitter had been preempted there. A passthrough command asks
 * for that with STALL_MARK in Command Dword 2, and the milliseconds in Command Dword 3.
 */
#include <linux/delay.h>
#include <linux/module.h>

#include "host/compat.h"
#include "staller.h"

#define STALL_MARK	0x57a11

static blk_status_t stall_and_set_up(struct nvme_ns *ns, struct request *rq)
{
	__le32 *dwords = nvme_req(rq)->cmd->common.cdw2;
	unsigned long us = le32_to_cpu(dwords[1]) * USEC_PER_MSEC;

	dwords[0] = 0;
	pr_info("staller: a submitter sleeps\n");
	usleep_range(us, us + 1);
	return nvme_setup_cmd(ns, rq);
}

static void notrace staller_callback(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
				     struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 1);

	if (blk_rq_is_passthrough(rq) &&
	    le32_to_cpu(nvme_req(rq)->cmd->common.cdw2[0]) == STALL_MARK)
		ftrace_regs_set_instruction_pointer(fregs, (unsigned long)stall_and_set_up);
}

static struct ftrace_ops staller_ops = {
	.func = staller_callback,
	.flags = FTRACE_OPS_FL_IPMODIFY,
};

static int __init staller_init(void)
{
	int err = ftrace_set_filter_ip(&staller_ops, (unsigned long)nvme_setup_cmd, 0, 1) ?:
		  register_ftrace_function(&staller_ops);

	if (err)
		ftrace_free_filter(&staller_ops);
	return err;
}

static void __exit staller_exit(void)
{
	unregister_ftrace_function(&staller_ops);
	ftrace_free_filter(&staller_ops);
}

module_init(staller_init);
module_exit(staller_exit);

MODULE_DESCRIPTION("Test helper for nvme-keepalive");
MODULE_LICENSE("GPL");
