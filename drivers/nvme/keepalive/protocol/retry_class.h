/* SPDX-License-Identifier: GPL-2.0 */
/* Which commands have to sit out the recovery wait after a loss, and what they can change. */
#ifndef NKA_PROTOCOL_RETRY_CLASS_H
#define NKA_PROTOCOL_RETRY_CLASS_H

#include <linux/nvme.h>
#include <linux/types.h>

/* What may happen to a command that was lost without a completion (section 9.6.3.2) */
enum nka_retry_class {
	NKA_RETRY_UNRESTRICTED,		/* not held; may be retried at once */
	NKA_RETRY_DELAYED,		/* held, and retried after the wait */
	NKA_RETRY_STATE_DEPENDENT,	/* held, and reported as failed after the wait */
};

/* Which logical blocks an I/O command can change */
enum nka_changes {
	NKA_CHANGES_NOTHING,
	NKA_CHANGES_RANGE,		/* the blocks that its SLBA and NLB fields name */
	NKA_CHANGES_ANYTHING,		/* any block; the command's fields do not say which */
};

enum nka_retry_class nka_io_retry_class(const struct nvme_common_command *cmd);
enum nka_retry_class nka_admin_retry_class(const struct nvme_common_command *cmd);
enum nka_changes nka_io_changes(const struct nvme_common_command *cmd);

#endif
