// SPDX-License-Identifier: GPL-2.0
/*
 * Which commands wait: section 9.6.3.2. It gives definitions rather than a table, and
 * allows a stricter class, so whatever is not listed here gets the strictest.
 *
 * A command whose effects are confined to its own controller is unrestricted. The retry
 * goes to another controller, which a late original cannot disturb.
 */
#include <asm/byteorder.h>
#include <linux/bits.h>

#include "retry_class.h"

/* What <linux/nvme.h> lacks in some kernels */
#define IO_MANAGEMENT_RECEIVE	0x12
#define IO_CANCEL		0x18
#define ADMIN_ZONING_RECEIVE	0x22
#define ADMIN_MIGRATION_RECEIVE	0x42
#define FABRICS_DISCONNECT	0x08
#define LOG_PERSISTENT_EVENT	0x0d

#define FEATURE_SAVE		BIT(31)
#define TELEMETRY_CREATE	BIT(8)
#define PERSISTENT_EVENT_ACTION	GENMASK(9, 8)	/* 0 only reads */

/* Directive Receive: the type in the upper byte, and the operation in the lower */
#define IDENTIFY_PARAMETERS	0x0001
#define STREAMS_PARAMETERS	0x0101
#define STREAMS_STATUS		0x0102

/* Security Receive: the protocol in the top byte, then its own 16-bit field */
#define SECURITY_INFORMATION	0x00
#define TCG_LEVEL_0_DISCOVERY	0x010001

static bool is_fused(const struct nvme_common_command *cmd)
{
	return cmd->flags & (NVME_CMD_FUSE_FIRST | NVME_CMD_FUSE_SECOND);
}

/* Of the properties, only CC concerns the controller alone. NSSR resets the whole subsystem. */
static bool fabrics_is_unrestricted(const struct nvme_common_command *cmd)
{
	switch (le32_to_cpu(cmd->nsid) & 0xff) {
	case nvme_fabrics_type_property_set:
		return le32_to_cpu(cmd->cdw11) == NVME_REG_CC;
	case nvme_fabrics_type_connect:
	case nvme_fabrics_type_property_get:
	case nvme_fabrics_type_auth_send:
	case nvme_fabrics_type_auth_receive:
	case FABRICS_DISCONNECT:
		return true;
	default:
		return false;
	}
}

static bool io_is_unrestricted(const struct nvme_common_command *cmd)
{
	switch (cmd->opcode) {
	case nvme_cmd_flush:
	case nvme_cmd_read:
	case nvme_cmd_compare:
	case nvme_cmd_verify:
	case nvme_cmd_resv_report:
	case nvme_cmd_zone_mgmt_recv:
	case IO_MANAGEMENT_RECEIVE:
	case IO_CANCEL:
		return true;
	case nvme_cmd_dsm:
		/* Without Deallocate, the command only gives hints. */
		return !(le32_to_cpu(cmd->cdw11) & NVME_DSMGMT_AD);
	case nvme_fabrics_command:
		return fabrics_is_unrestricted(cmd);
	default:
		return false;
	}
}

enum nka_retry_class nka_io_retry_class(const struct nvme_common_command *cmd)
{
	if (is_fused(cmd))
		return NKA_RETRY_STATE_DEPENDENT;
	if (io_is_unrestricted(cmd))
		return NKA_RETRY_UNRESTRICTED;

	switch (cmd->opcode) {
	case nvme_cmd_write:
	case nvme_cmd_write_uncor:
	case nvme_cmd_write_zeroes:
	case nvme_cmd_dsm:
	case nvme_cmd_zone_mgmt_send:
		return NKA_RETRY_DELAYED;
	default:
		return NKA_RETRY_STATE_DEPENDENT;
	}
}

enum nka_changes nka_io_changes(const struct nvme_common_command *cmd)
{
	if (io_is_unrestricted(cmd))
		return NKA_CHANGES_NOTHING;

	switch (cmd->opcode) {
	case nvme_cmd_write:
	case nvme_cmd_write_uncor:
	case nvme_cmd_write_zeroes:
		return NKA_CHANGES_RANGE;
	case nvme_cmd_resv_register:
	case nvme_cmd_resv_acquire:
	case nvme_cmd_resv_release:
		return NKA_CHANGES_NOTHING;
	default:
		return NKA_CHANGES_ANYTHING;
	}
}

/* Two log pages are made anew, or discarded, by the command that reads them. */
static bool log_read_changes_state(u32 cdw10)
{
	switch (cdw10 & 0xff) {
	case NVME_LOG_TELEMETRY_HOST:
		return cdw10 & TELEMETRY_CREATE;
	case LOG_PERSISTENT_EVENT:
		return cdw10 & PERSISTENT_EVENT_ACTION;
	default:
		return false;
	}
}

/* These are also the features that nvme-core sets as it connects. */
static bool feature_ends_with_controller(u32 cdw10)
{
	switch (cdw10 & 0xff) {
	case NVME_FEAT_NUM_QUEUES:
	case NVME_FEAT_ASYNC_EVENT:
	case NVME_FEAT_AUTO_PST:
	case NVME_FEAT_TIMESTAMP:
	case NVME_FEAT_KATO:
	case NVME_FEAT_HOST_BEHAVIOR:
		return !(cdw10 & FEATURE_SAVE);
	default:
		return false;
	}
}

static bool admin_is_unrestricted(const struct nvme_common_command *cmd)
{
	u32 cdw10 = le32_to_cpu(cmd->cdw10);
	u16 directive = le32_to_cpu(cmd->cdw11);

	switch (cmd->opcode) {
	case nvme_admin_identify:
	case nvme_admin_get_features:
	case nvme_admin_get_lba_status:
	case ADMIN_ZONING_RECEIVE:
	case ADMIN_MIGRATION_RECEIVE:
	/* The rest of this group act on their own controller. */
	case nvme_admin_keep_alive:
	case nvme_admin_abort_cmd:
	case nvme_admin_async_event:
	case nvme_admin_create_sq:
	case nvme_admin_create_cq:
	case nvme_admin_delete_sq:
	case nvme_admin_delete_cq:
	case nvme_admin_dbbuf:
		return true;
	case nvme_admin_get_log_page:
		return !log_read_changes_state(cdw10);
	case nvme_admin_set_features:
		return feature_ends_with_controller(cdw10);
	case nvme_admin_directive_recv:
		/* Not Allocate Resources: section 8.1.9.3.1.3 */
		return directive == IDENTIFY_PARAMETERS || directive == STREAMS_PARAMETERS ||
		       directive == STREAMS_STATUS;
	case nvme_admin_security_recv:
		/* Any other takes the response to a Security Send. */
		return cdw10 >> 24 == SECURITY_INFORMATION || cdw10 >> 8 == TCG_LEVEL_0_DISCOVERY;
	case nvme_fabrics_command:
		return fabrics_is_unrestricted(cmd);
	default:
		return false;
	}
}

/* The module repeats no admin command, so none is of the delayed class. */
enum nka_retry_class nka_admin_retry_class(const struct nvme_common_command *cmd)
{
	return admin_is_unrestricted(cmd) ? NKA_RETRY_UNRESTRICTED : NKA_RETRY_STATE_DEPENDENT;
}
