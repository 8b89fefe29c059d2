// SPDX-License-Identifier: GPL-2.0
/*
 * A test module that keeps nvme-keepalive's hook on the function named by function= from running,
 * but leaves the hook registered. That imitates a kernel which no longer calls the function. The
 * hook must have been registered before this module is loaded.
 */
#include <linux/ftrace.h>
#include <linux/module.h>

static char *function = "";
module_param(function, charp, 0);

static struct {
	struct ftrace_ops *ops;
	ftrace_func_t callback;
} muzzled[8];
static unsigned long muzzled_ip;

/*
 * Record the address of the muzzled function. When a function has two ftrace users, ftrace calls
 * the newer user first, and calls each through its ops->func. So this runs before
 * call_unless_muzzled(), which has replaced the ops->func of the older hooks.
 */
static void notrace note_address(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
				 struct ftrace_regs *fregs)
{
	WRITE_ONCE(muzzled_ip, ip);
}

static struct ftrace_ops muzzle_ops = { .func = note_address };

static void notrace call_unless_muzzled(unsigned long ip, unsigned long caller,
					struct ftrace_ops *ops, struct ftrace_regs *fregs)
{
	int i;

	for (i = 0; i < ARRAY_SIZE(muzzled); i++)
		if (muzzled[i].ops == ops && ip != READ_ONCE(muzzled_ip))
			muzzled[i].callback(ip, caller, ops, fregs);
}

static int __init muzzle_init(void)
{
	int err = ftrace_set_filter(&muzzle_ops, function, strlen(function), 1) ?:
		  register_ftrace_function(&muzzle_ops);
	struct ftrace_ops *ops = &muzzle_ops;
	int i = 0;

	if (err) {
		ftrace_free_filter(&muzzle_ops);
		return err;
	}
	while (i < ARRAY_SIZE(muzzled) && (ops = rcu_dereference_raw(ops->next))) {
		if (!(ops->flags & FTRACE_OPS_FL_IPMODIFY))
			continue;
		muzzled[i].ops = ops;
		muzzled[i++].callback = ops->func;
		WRITE_ONCE(ops->func, call_unless_muzzled);
	}
	return 0;
}

static void __exit muzzle_exit(void)
{
	int i;

	for (i = 0; i < ARRAY_SIZE(muzzled) && muzzled[i].ops; i++)
		WRITE_ONCE(muzzled[i].ops->func, muzzled[i].callback);
	unregister_ftrace_function(&muzzle_ops);
	ftrace_free_filter(&muzzle_ops);
}

module_init(muzzle_init);
module_exit(muzzle_exit);

MODULE_DESCRIPTION("Test helper for nvme-keepalive");
MODULE_LICENSE("GPL");
