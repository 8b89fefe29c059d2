// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/retry_class.c. The tables list every command that the kernel or nvme-cli can
 * send, with its class in section 9.6.3.2. Opcodes are written as numbers. An opcode that has no
 * row must get the strictest class.
 */
#include "common.h"
#include "protocol/retry_class.h"

#define AT_ONCE		NKA_RETRY_UNRESTRICTED
#define DELAYED		NKA_RETRY_DELAYED
#define REPORTED	NKA_RETRY_STATE_DEPENDENT
#define NOTHING		NKA_CHANGES_NOTHING
#define RANGE		NKA_CHANGES_RANGE
#define ANYTHING	NKA_CHANGES_ANYTHING

#define FABRICS		0x7f

struct command_row {
	const char *name;
	u8 opcode;
	enum nka_retry_class class;
	enum nka_changes changes;	/* checked only for I/O commands */
	u32 cdw10;
	u32 cdw11;
	u8 fctype;
};

static const struct command_row io_commands[] = {
	{ "Flush", 0x00, AT_ONCE, NOTHING },
	{ "Write", 0x01, DELAYED, RANGE },
	{ "Read", 0x02, AT_ONCE, NOTHING },
	{ "Write Uncorrectable", 0x04, DELAYED, RANGE },
	{ "Compare", 0x05, AT_ONCE, NOTHING },
	{ "Write Zeroes", 0x08, DELAYED, RANGE },
	{ "Dataset Management, hints", 0x09, AT_ONCE, NOTHING, .cdw11 = 0x3 },
	{ "Dataset Management, deallocate", 0x09, DELAYED, ANYTHING, .cdw11 = 0x4 },
	{ "Verify", 0x0c, AT_ONCE, NOTHING },
	{ "Reservation Register", 0x0d, REPORTED, NOTHING },
	{ "Reservation Report", 0x0e, AT_ONCE, NOTHING },
	{ "Reservation Acquire", 0x11, REPORTED, NOTHING },
	{ "I/O Management Receive", 0x12, AT_ONCE, NOTHING },
	{ "Reservation Release", 0x15, REPORTED, NOTHING },
	{ "Cancel", 0x18, AT_ONCE, NOTHING },
	{ "Copy", 0x19, REPORTED, ANYTHING },
	{ "I/O Management Send", 0x1d, REPORTED, ANYTHING },
	{ "Zone Management Send", 0x79, DELAYED, ANYTHING },
	{ "Zone Management Receive", 0x7a, AT_ONCE, NOTHING },
	{ "Zone Append", 0x7d, REPORTED, ANYTHING },
	{ "Connect", FABRICS, AT_ONCE, NOTHING, .fctype = 0x01 },
	{ "Authentication Send", FABRICS, AT_ONCE, NOTHING, .fctype = 0x05 },
	{ "Authentication Receive", FABRICS, AT_ONCE, NOTHING, .fctype = 0x06 },
	{ "Disconnect", FABRICS, AT_ONCE, NOTHING, .fctype = 0x08 },
};

static const struct command_row admin_commands[] = {
	{ "Delete I/O Submission Queue", 0x00, AT_ONCE },
	{ "Create I/O Submission Queue", 0x01, AT_ONCE },
	{ "Get Log Page, SMART", 0x02, AT_ONCE, .cdw10 = 0x007f0002 },
	{ "Get Log Page, ANA", 0x02, AT_ONCE, .cdw10 = 0x010c },
	{ "Get Log Page, read telemetry", 0x02, AT_ONCE, .cdw10 = 0x0007 },
	{ "Get Log Page, create telemetry", 0x02, REPORTED, .cdw10 = 0x0107 },
	{ "Get Log Page, read persistent events", 0x02, AT_ONCE, .cdw10 = 0x000d },
	{ "Get Log Page, establish their context", 0x02, REPORTED, .cdw10 = 0x010d },
	{ "Get Log Page, release their context", 0x02, REPORTED, .cdw10 = 0x020d },
	{ "Delete I/O Completion Queue", 0x04, AT_ONCE },
	{ "Create I/O Completion Queue", 0x05, AT_ONCE },
	{ "Identify", 0x06, AT_ONCE },
	{ "Abort", 0x08, AT_ONCE },
	{ "Set Features, temperature threshold", 0x09, REPORTED, .cdw10 = 0x04 },
	{ "Set Features, volatile write cache", 0x09, REPORTED, .cdw10 = 0x06 },
	{ "Set Features, number of queues", 0x09, AT_ONCE, .cdw10 = 0x07 },
	{ "Set Features, asynchronous events", 0x09, AT_ONCE, .cdw10 = 0x0b },
	{ "Set Features, power state transitions", 0x09, AT_ONCE, .cdw10 = 0x0c },
	{ "Set Features, timestamp", 0x09, AT_ONCE, .cdw10 = 0x0e },
	{ "Set Features, Keep Alive Timer", 0x09, AT_ONCE, .cdw10 = 0x0f },
	{ "Set Features, the same with Save", 0x09, REPORTED, .cdw10 = 0x8000000f },
	{ "Set Features, host behaviour", 0x09, AT_ONCE, .cdw10 = 0x16 },
	{ "Set Features, write protection", 0x09, REPORTED, .cdw10 = 0x84 },
	{ "Get Features", 0x0a, AT_ONCE },
	{ "Asynchronous Event Request", 0x0c, AT_ONCE },
	{ "Namespace Management", 0x0d, REPORTED },
	{ "Firmware Commit", 0x10, REPORTED },
	{ "Firmware Image Download", 0x11, REPORTED },
	{ "Device Self-test", 0x14, REPORTED },
	{ "Namespace Attachment", 0x15, REPORTED },
	{ "Keep Alive", 0x18, AT_ONCE },
	{ "Directive Send", 0x19, REPORTED, .cdw11 = 0x0102 },
	{ "Directive Receive, parameters", 0x1a, AT_ONCE, .cdw11 = 0x0001 },
	{ "Directive Receive, stream parameters", 0x1a, AT_ONCE, .cdw11 = 0x0101 },
	{ "Directive Receive, stream status", 0x1a, AT_ONCE, .cdw11 = 0x00050102 },
	{ "Directive Receive, allocate streams", 0x1a, REPORTED, .cdw11 = 0x0103 },
	{ "Directive Receive, unknown type", 0x1a, REPORTED, .cdw11 = 0x0f01 },
	{ "Virtualization Management", 0x1c, REPORTED },
	{ "NVMe-MI Send", 0x1d, REPORTED },
	{ "NVMe-MI Receive, which can clear flags", 0x1e, REPORTED },
	{ "Capacity Management", 0x20, REPORTED },
	{ "Discovery Information Management", 0x21, REPORTED },
	{ "Fabric Zoning Receive", 0x22, AT_ONCE },
	{ "Lockdown", 0x24, REPORTED },
	{ "Cross-Controller Reset", 0x38, REPORTED },
	{ "Track Send", 0x3d, REPORTED },
	{ "Track Receive, which consumes entries", 0x3e, REPORTED },
	{ "Migration Send", 0x41, REPORTED },
	{ "Migration Receive", 0x42, AT_ONCE },
	{ "Controller Data Queue", 0x45, REPORTED },
	{ "Doorbell Buffer Config", 0x7c, AT_ONCE },
	{ "Property Set, CC", FABRICS, AT_ONCE, .cdw11 = 0x14, .fctype = 0x00 },
	{ "Property Set, NSSR", FABRICS, REPORTED, .cdw11 = 0x20, .fctype = 0x00 },
	{ "Property Set, NSSD", FABRICS, REPORTED, .cdw11 = 0x64, .fctype = 0x00 },
	{ "Connect", FABRICS, AT_ONCE, .fctype = 0x01 },
	{ "Property Get", FABRICS, AT_ONCE, .cdw11 = 0x1c, .fctype = 0x04 },
	{ "Authentication Send", FABRICS, AT_ONCE, .fctype = 0x05 },
	{ "Authentication Receive", FABRICS, AT_ONCE, .fctype = 0x06 },
	{ "A vendor's fabrics command", FABRICS, REPORTED, .fctype = 0xc0 },
	{ "Format NVM", 0x80, REPORTED },
	{ "Security Send", 0x81, REPORTED },
	{ "Security Receive, protocol information", 0x82, AT_ONCE, .cdw10 = 0x00000100 },
	{ "Security Receive, TCG discovery", 0x82, AT_ONCE, .cdw10 = 0x01000100 },
	{ "Security Receive, a TCG response", 0x82, REPORTED, .cdw10 = 0x0107fe00 },
	{ "Security Receive, an RPMB response", 0x82, REPORTED, .cdw10 = 0xea000100 },
	{ "Sanitize", 0x84, REPORTED },
	{ "Get LBA Status", 0x86, AT_ONCE },
};

static struct nvme_common_command command_of(const struct command_row *row)
{
	return (struct nvme_common_command) {
		.opcode = row->opcode,
		.nsid = cpu_to_le32(row->opcode == FABRICS ? row->fctype : 1),
		.cdw10 = cpu_to_le32(row->cdw10),
		.cdw11 = cpu_to_le32(row->cdw11),
	};
}

static void describe_command(const struct command_row *row, char *text)
{
	strscpy(text, row->name, KUNIT_PARAM_DESC_SIZE);
}

KUNIT_ARRAY_PARAM(io, io_commands, describe_command);
KUNIT_ARRAY_PARAM(admin, admin_commands, describe_command);

static void io_command(struct kunit *test)
{
	const struct command_row *row = test->param_value;
	struct nvme_common_command cmd = command_of(row);

	KUNIT_EXPECT_EQ(test, nka_io_retry_class(&cmd), row->class);
	KUNIT_EXPECT_EQ(test, nka_io_changes(&cmd), row->changes);
	for (cmd.flags = 1; cmd.flags <= 2; cmd.flags++)
		KUNIT_EXPECT_EQ_MSG(test, nka_io_retry_class(&cmd), REPORTED, "fused");
}

static void admin_command(struct kunit *test)
{
	const struct command_row *row = test->param_value;
	struct nvme_common_command cmd = command_of(row);

	KUNIT_EXPECT_EQ(test, nka_admin_retry_class(&cmd), row->class);
}

static bool has_row(const struct command_row *rows, size_t count, int opcode)
{
	while (count--)
		if (rows[count].opcode == opcode)
			return true;
	return false;
}

static void every_other_opcode(struct kunit *test)
{
	int opcode;

	for (opcode = 0; opcode <= U8_MAX; opcode++) {
		struct nvme_common_command cmd = { .opcode = opcode };

		if (!has_row(io_commands, ARRAY_SIZE(io_commands), opcode)) {
			KUNIT_EXPECT_EQ_MSG(test, nka_io_retry_class(&cmd), REPORTED, "%#x",
					    opcode);
			KUNIT_EXPECT_EQ_MSG(test, nka_io_changes(&cmd), ANYTHING, "%#x", opcode);
		}
		if (!has_row(admin_commands, ARRAY_SIZE(admin_commands), opcode))
			KUNIT_EXPECT_EQ_MSG(test, nka_admin_retry_class(&cmd), REPORTED, "%#x",
					    opcode);
	}
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(io_command, io_gen_params),
	KUNIT_CASE_PARAM(admin_command, admin_gen_params),
	KUNIT_CASE(every_other_opcode),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_retry_class", .test_cases = cases };
kunit_test_suite(suite);
