// SPDX-License-Identifier: GPL-2.0
/*
 * Sorts commands into the retry classes of section 9.6.3.2, which decide whether a lost command
 * has to sit out the recovery wait. That section defines the classes without listing their
 * commands, and allows a host to use a stricter class. So any command that is not listed here
 * gets the strictest class, NKA_RETRY_STATE_DEPENDENT.
 *
 * A command that affects only the controller which executes it is NKA_RETRY_UNRESTRICTED, and may
 * be retried at once. The retry goes to another controller, so the original cannot disturb the
 * retry even if the old controller executes the original late.
 */
#include <asm/byteorder.h>
#include <linux/bits.h>

#include "retry_class.h"

/* Opcodes and identifiers that <linux/nvme.h> lacks in some of the supported kernels */
#define IO_MANAGEMENT_RECEIVE	0x12
#define IO_CANCEL		0x18
#define ADMIN_ZONING_RECEIVE	0x22
#define ADMIN_MIGRATION_RECEIVE	0x42
#define FABRICS_DISCONNECT	0x08
#define LOG_PERSISTENT_EVENT	0x0d

/* Fields in dword 10: Save of Set Features, and two Log Specific Parameters of Get Log Page */
#define FEATURE_SAVE		BIT(31)
#define TELEMETRY_CREATE	BIT(8)
#define PERSISTENT_EVENT_ACTION	GENMASK(9, 8)	/* action 0 only reads the log page */

/* A Directive Receive's dword 11 has the directive type in bits 15:8 and the operation in 7:0. */
#define IDENTIFY_PARAMETERS	0x0001
#define STREAMS_PARAMETERS	0x0101
#define STREAMS_STATUS		0x0102

/*
 * Dword 10 of Security Receive has the security protocol in bits 31:24, and a field specific to
 * that protocol in bits 23:8. SECURITY_INFORMATION is a value of bits 31:24, and
 * TCG_LEVEL_0_DISCOVERY is a value of bits 31:8.
 */
#define SECURITY_INFORMATION	0x00
#define TCG_LEVEL_0_DISCOVERY	0x010001

static bool is_fused(const struct nvme_common_command *cmd)
{
	return cmd->flags & (NVME_CMD_FUSE_FIRST | NVME_CMD_FUSE_SECOND);
}

/*
 * Return true if a lost Fabrics command may be retried at once. The command's type (FCTYPE) is in
 * the byte where other commands have the low byte of the NSID.
 *
 * A Property Set may be retried at once only if it writes CC, which affects no other controller.
 * Other properties can affect more: a write to NSSR, for example, resets the whole subsystem.
 */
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
		/* Dataset Management changes data only if Deallocate is set. */
		return !(le32_to_cpu(cmd->cdw11) & NVME_DSMGMT_AD);
	case nvme_fabrics_command:
		return fabrics_is_unrestricted(cmd);
	default:
		return false;
	}
}

/**
 * nka_io_retry_class() - classify a command from an I/O queue
 * @cmd: the submission queue entry
 *
 * Context: Any context.
 * Return: the command's retry class.
 */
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

/**
 * nka_io_changes() - find out which logical blocks an I/O command can change
 * @cmd: the submission queue entry
 *
 * Context: Any context.
 * Return: %NKA_CHANGES_NOTHING, %NKA_CHANGES_RANGE if the command changes just the blocks that
 * its SLBA and NLB name, or %NKA_CHANGES_ANYTHING.
 */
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

/*
 * Get Log Page normally only reads. But it can ask the controller to capture new Telemetry
 * Host-Initiated data, or to establish or release the context of the Persistent Event log page.
 */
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

/*
 * Return true if a Set Features affects only the controller that executes it, and the effect ends
 * when that controller is reset. A command with the Save bit does not qualify, because a saved
 * value outlasts the reset. The cases below include the features that nvme-core sets while it
 * connects.
 */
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
	/* The following commands change state, but only in the controller that executes them. */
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
		/*
		 * Only these three operations may be retried at once, because they only read.
		 * Another Directive Receive can change state, as Allocate Resources does (section
		 * 8.1.9.3.1.3).
		 */
		return directive == IDENTIFY_PARAMETERS || directive == STREAMS_PARAMETERS ||
		       directive == STREAMS_STATUS;
	case nvme_admin_security_recv:
		/*
		 * Only these two requests may be retried at once, because they only read
		 * information. Any other Security Receive may consume the response to an earlier
		 * Security Send.
		 */
		return cdw10 >> 24 == SECURITY_INFORMATION || cdw10 >> 8 == TCG_LEVEL_0_DISCOVERY;
	case nvme_fabrics_command:
		return fabrics_is_unrestricted(cmd);
	default:
		return false;
	}
}

/**
 * nka_admin_retry_class() - classify a command from the admin queue
 * @cmd: the submission queue entry
 *
 * Context: Any context.
 * Return: the command's retry class. It is never %NKA_RETRY_DELAYED, because the module does not
 * send a held admin command again.
 */
enum nka_retry_class nka_admin_retry_class(const struct nvme_common_command *cmd)
{
	return admin_is_unrestricted(cmd) ? NKA_RETRY_UNRESTRICTED : NKA_RETRY_STATE_DEPENDENT;
}
