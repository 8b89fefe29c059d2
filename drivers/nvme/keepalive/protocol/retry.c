// SPDX-License-Identifier: GPL-2.0
/*
 * Which commands wait: section 9.6.3.2. It gives definitions rather than a
 * table, and allows a stricter class, so whatever is not listed gets the strictest.
 */
#include <linux/nvme.h>

#include "retry.h"

#define IO_MANAGEMENT_RECEIVE	0x12

enum nka_retry_class nka_io_retry_class(u8 opcode, bool fused)
{
	if (fused)
		return NKA_RETRY_STATE_DEPENDENT;

	switch (opcode) {
	case nvme_cmd_read:
	case nvme_cmd_compare:
	case nvme_cmd_verify:
	case nvme_cmd_resv_report:
	case nvme_cmd_zone_mgmt_recv:
	case IO_MANAGEMENT_RECEIVE:
	case nvme_fabrics_command:
		return NKA_RETRY_UNRESTRICTED;
	case nvme_cmd_write:
	case nvme_cmd_flush:
	case nvme_cmd_write_uncor:
	case nvme_cmd_write_zeroes:
	case nvme_cmd_dsm:
	case nvme_cmd_zone_mgmt_send:
		return NKA_RETRY_DELAYED;
	default:
		return NKA_RETRY_STATE_DEPENDENT;
	}
}

enum nka_retry_class nka_admin_retry_class(u8 opcode, bool from_user)
{
	switch (opcode) {
	case nvme_admin_identify:
	case nvme_admin_get_log_page:
	case nvme_admin_get_features:
	case nvme_admin_get_lba_status:
	case nvme_admin_directive_recv:
	case nvme_admin_keep_alive:
		return NKA_RETRY_UNRESTRICTED;
	case nvme_admin_set_features:
	case nvme_fabrics_command:
		/* The kernel's own set up one association, and reconnecting needs them. */
		return from_user ? NKA_RETRY_STATE_DEPENDENT : NKA_RETRY_UNRESTRICTED;
	default:
		return NKA_RETRY_STATE_DEPENDENT;
	}
}
