/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_RETRY_H
#define NKA_PROTOCOL_RETRY_H

#include <linux/types.h>

/* Section 9.6.3.2 */
enum nka_retry_class {
	NKA_RETRY_UNRESTRICTED,		/* retried at once */
	NKA_RETRY_DELAYED,		/* retried after the wait */
	NKA_RETRY_STATE_DEPENDENT,	/* reported after the wait */
};

enum nka_retry_class nka_io_retry_class(u8 opcode, bool fused);
enum nka_retry_class nka_admin_retry_class(u8 opcode, bool from_user);

#endif
