/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_RETRY_CLASS_H
#define NKA_PROTOCOL_RETRY_CLASS_H

#include <linux/nvme.h>
#include <linux/types.h>

/* Section 9.6.3.2 */
enum nka_retry_class {
	NKA_RETRY_UNRESTRICTED,		/* retried at once */
	NKA_RETRY_DELAYED,		/* retried after the wait */
	NKA_RETRY_STATE_DEPENDENT,	/* reported after the wait */
};

/* Which logical blocks an I/O command can change */
enum nka_changes {
	NKA_CHANGES_NOTHING,
	NKA_CHANGES_RANGE,		/* those that its SLBA and NLB fields name */
	NKA_CHANGES_ANYTHING,		/* the command itself does not say which */
};

enum nka_retry_class nka_io_retry_class(const struct nvme_common_command *cmd);
enum nka_retry_class nka_admin_retry_class(const struct nvme_common_command *cmd);
enum nka_changes nka_io_changes(const struct nvme_common_command *cmd);

#endif
