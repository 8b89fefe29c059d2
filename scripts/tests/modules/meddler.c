// SPDX-License-Identifier: GPL-2.0
/*
 * A test module that hooks the kernel function named by function=, as a second ftrace user with
 * FTRACE_OPS_FL_IPMODIFY. Without further parameters it only occupies the function.
 *
 * park=1 skips the first call of the function, and keeps its argument. By default the function is
 * the target's Keep Alive handler, so a controller falls silent, even on transports that the
 * relay cannot carry. Unloading completes the kept struct nvmet_req with status=.
 *
 * With resume=1 as well, unloading makes the skipped call instead. The function can then be any
 * that takes a single argument.
 *
 * rewrite=1 is for a function that completes a struct request. Each write that has failed gets
 * status= in place of its own status.
 */
#include <linux/kallsyms.h>
#include <linux/module.h>

#include "host/compat.h"
#include "meddler.h"

static char *function = "nvmet_execute_keep_alive";
module_param(function, charp, 0);
static bool park;
module_param(park, bool, 0);
static ushort status;
module_param(status, ushort, 0);
static bool resume;
module_param(resume, bool, 0);
static bool rewrite;
module_param(rewrite, bool, 0);

static void *parked;
static unsigned long hooked_ip;

static void park_argument(void *argument)
{
	parked = argument;
}

static void notrace meddler_callback(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
				     struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);

	if (rewrite && req_op(rq) == REQ_OP_WRITE && nvme_req(rq)->status)
		nvme_req(rq)->status = status;
	hooked_ip = ip;
	if (park && !parked)
		ftrace_regs_set_instruction_pointer(fregs, (unsigned long)park_argument);
}

static struct ftrace_ops meddler_ops = {
	.func = meddler_callback,
	.flags = FTRACE_OPS_FL_IPMODIFY,
};

static int __init meddler_init(void)
{
	int err = ftrace_set_filter(&meddler_ops, function, strlen(function), 1) ?:
		  register_ftrace_function(&meddler_ops);

	if (err)
		ftrace_free_filter(&meddler_ops);
	return err;
}

/* hooked_ip can be a few bytes past the function's entry, so subtract its offset in the symbol. */
static void call_hooked_function(void *argument)
{
	char symbol[KSYM_SYMBOL_LEN];
	unsigned long offset;

	sprint_symbol(symbol, hooked_ip);
	if (sscanf(strchrnul(symbol, '+'), "+0x%lx/", &offset) == 1)
		((void (*)(void *))(hooked_ip - offset))(argument);
}

static void __exit meddler_exit(void)
{
	unregister_ftrace_function(&meddler_ops);
	ftrace_free_filter(&meddler_ops);
	if (parked && resume)
		call_hooked_function(parked);
	else if (parked)
		nvmet_req_complete(parked, status);
}

module_init(meddler_init);
module_exit(meddler_exit);

MODULE_DESCRIPTION("Test helper for nvme-keepalive");
MODULE_LICENSE("GPL");
