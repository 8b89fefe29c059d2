// SPDX-License-Identifier: GPL-2.0
/* Opcodes are written as numbers, and every other opcode must get the strictest class. */
#include <linux/string.h>

#include "common.h"
#include "protocol/retry.h"

static const u8 io_reads[] = { 0x02, 0x05, 0x0c, 0x0e, 0x12, 0x7a, 0x7f };
static const u8 io_repeatable[] = { 0x00, 0x01, 0x04, 0x08, 0x09, 0x79 };
static const u8 admin_reads[] = { 0x02, 0x06, 0x0a, 0x18, 0x1a, 0x86 };
static const u8 admin_setup[] = { 0x09, 0x7f };

static void every_io_opcode(struct kunit *test)
{
	int opcode;

	for (opcode = 0; opcode <= U8_MAX; opcode++) {
		enum nka_retry_class class = NKA_RETRY_STATE_DEPENDENT;

		KUNIT_EXPECT_EQ_MSG(test, nka_io_retry_class(opcode, true), class, "%#x", opcode);
		if (memchr(io_reads, opcode, sizeof(io_reads)))
			class = NKA_RETRY_UNRESTRICTED;
		if (memchr(io_repeatable, opcode, sizeof(io_repeatable)))
			class = NKA_RETRY_DELAYED;
		KUNIT_EXPECT_EQ_MSG(test, nka_io_retry_class(opcode, false), class, "%#x", opcode);
	}
}

static void every_admin_opcode(struct kunit *test)
{
	int opcode;

	for (opcode = 0; opcode <= U8_MAX; opcode++) {
		enum nka_retry_class class = NKA_RETRY_STATE_DEPENDENT;

		if (memchr(admin_reads, opcode, sizeof(admin_reads)))
			class = NKA_RETRY_UNRESTRICTED;
		KUNIT_EXPECT_EQ_MSG(test, nka_admin_retry_class(opcode, true), class,
				    "%#x from a user", opcode);
		if (memchr(admin_setup, opcode, sizeof(admin_setup)))
			class = NKA_RETRY_UNRESTRICTED;
		KUNIT_EXPECT_EQ_MSG(test, nka_admin_retry_class(opcode, false), class,
				    "%#x from the kernel", opcode);
	}
}

static struct kunit_case cases[] = {
	KUNIT_CASE(every_io_opcode),
	KUNIT_CASE(every_admin_opcode),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_retry", .test_cases = cases };
kunit_test_suite(suite);
