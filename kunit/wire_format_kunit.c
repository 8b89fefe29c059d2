// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/wire_format.c. Pages are allocated at their exact size, so that KASAN sees any
 * read beyond them.
 */
#include "common.h"
#include "protocol/ccr.h"

static const struct nka_instance instance = {
	.cntlid = 0x1234,
	.ciu = 0x56,
	.cirn = 0x8877665544332211,
};

static u8 *new_page(struct kunit *test, const char *start, size_t length)
{
	u8 *page = kunit_kzalloc(test, 4096, GFP_KERNEL);

	KUNIT_ASSERT_NOT_NULL(test, page);
	memcpy(page, start, length);
	return page;
}

static bool names(struct nka_instance_name (*name_in)(const u8 *page, int index), const u8 *page,
		  int entries, const struct nka_instance *wanted)
{
	while (entries--) {
		struct nka_instance_name name = name_in(page, entries);

		if (nka_instance_is(wanted, name.cntlid, name.ciu))
			return true;
	}
	return false;
}

static void identify_fields(struct kunit *test)
{
	u8 *page = new_page(test, "", 0);
	struct nka_id_ctrl id_ctrl;

	memset(page, 0xee, 4096);
	memcpy(page + 78, "\x34\x12", 2);
	memcpy(page + 135, "\x56\x11\x22\x33\x44\x55\x66\x77\x88", 9);
	memcpy(page + 320, "\x0a\x01", 2);
	memcpy(page + 356, "\x02\x03", 2);
	memcpy(page + 386, "\xf4\x81", 2);
	page[1807] = 4;
	id_ctrl = nka_decode_identify(page);
	KUNIT_EXPECT_EQ(test, id_ctrl.instance.cntlid, instance.cntlid);
	KUNIT_EXPECT_EQ(test, id_ctrl.instance.ciu, instance.ciu);
	KUNIT_EXPECT_EQ(test, id_ctrl.instance.cirn, instance.cirn);
	KUNIT_EXPECT_EQ(test, id_ctrl.kas, 0x010a);
	KUNIT_EXPECT_EQ(test, id_ctrl.domain, 0x0302);
	KUNIT_EXPECT_EQ(test, id_ctrl.cqt_ms, 0x81f4);
	KUNIT_EXPECT_EQ(test, id_ctrl.ccrl, 4);
}

static void identify_flags_are_one_bit_each(struct kunit *test)
{
	u8 *page = new_page(test, "", 0);
	struct nka_id_ctrl id_ctrl;
	int bit;

	for (bit = 0; bit < 4096 * 8; bit++) {
		page[bit / 8] = 1 << bit % 8;
		id_ctrl = nka_decode_identify(page);
		KUNIT_ASSERT_EQ(test, id_ctrl.notices == NKA_NOTICE_CCR, bit == 92 * 8 + 20);
		KUNIT_ASSERT_EQ(test, id_ctrl.notices == NKA_NOTICE_LHC, bit == 92 * 8 + 21);
		KUNIT_ASSERT_EQ(test, id_ctrl.tbkas, bit == 96 * 8 + 6);
		KUNIT_ASSERT_EQ(test, id_ctrl.lists_logs, bit == 261 * 8 + 5);
		KUNIT_ASSERT_EQ(test, nka_log_listed(page, NKA_LID_LHC), bit == 124 * 8);
		page[bit / 8] = 0;
	}
}

static void commands(struct kunit *test)
{
	struct nka_ccr_dwords dwords = nka_encode_ccr(&instance);

	KUNIT_EXPECT_EQ(test, NKA_OPCODE_CCR, 0x38);
	KUNIT_EXPECT_EQ(test, dwords.cdw10, 0x00561234);
	KUNIT_EXPECT_EQ(test, dwords.cdw12, 0x44332211);
	KUNIT_EXPECT_EQ(test, dwords.cdw13, 0x88776655);
	KUNIT_EXPECT_EQ(test, nka_encode_get_log(NKA_LID_CCR, NKA_PAGE_BYTES), 0x03ff011e);
	KUNIT_EXPECT_EQ(test, nka_encode_get_log(NKA_LID_LHC, NKA_PAGE_BYTES), 0x03ff001f);
	KUNIT_EXPECT_EQ(test, nka_encode_get_log(NKA_LID_LIST, NKA_LOG_LIST_BYTES), 0x00ff0000);
	KUNIT_EXPECT_TRUE(test, nka_ccr_immediate(1));
	KUNIT_EXPECT_FALSE(test, nka_ccr_immediate(~1U));
}

static void reset_log_entries(struct kunit *test)
{
	u8 *page = new_page(test, "\x02\0\0\0\0\0\0\0"
				  "\x34\x12\x56\xee\x78\x9a\x02\xf5"
				  "\x01\x00\x02\xee\xff\xff\x00\x0a", 24);
	struct nka_ccr_entry entry = nka_decode_ccr(page, 0);

	KUNIT_EXPECT_EQ(test, entry.icid, 0x1234);
	KUNIT_EXPECT_EQ(test, entry.ciu, 0x56);
	KUNIT_EXPECT_EQ(test, entry.acid, 0x9a78);
	KUNIT_EXPECT_EQ(test, entry.status, NKA_CCR_FAILED);
	KUNIT_EXPECT_TRUE(test, entry.validated);
	KUNIT_EXPECT_FALSE(test, entry.reset_initiated);
	KUNIT_EXPECT_EQ(test, entry.retry, NKA_CCR_RETRY_ALTERNATE);

	entry = nka_decode_ccr(page, 1);
	KUNIT_EXPECT_EQ(test, entry.status, NKA_CCR_IN_PROGRESS);
	KUNIT_EXPECT_FALSE(test, entry.validated);
	KUNIT_EXPECT_TRUE(test, entry.reset_initiated);
	KUNIT_EXPECT_EQ(test, entry.retry, NKA_CCR_RETRY_ELSEWHERE);
	KUNIT_EXPECT_EQ(test, nka_ccr_operations(page, 2), 1);
}

static const struct loss_row {
	const char *desc;
	char entry[9];
	bool names;
} loss_rows[] = {
	{ "CNTLID and CIU match", "\x34\x12\x01\x56", true },
	{ "reserved bytes are ignored", "\x34\x12\xff\x56\xee\xee\xee\xee", true },
	{ "another controller", "\x34\x13\x01\x56" },
	{ "another instance", "\x34\x12\x01\x57" },
	{ "CIU where the reset log has it", "\x34\x12\x56\x01" },
	{ "no loss counted", "\x34\x12\x00\x56" },
};

KUNIT_ARRAY_PARAM_DESC(loss, loss_rows, desc);

static void loss_log_entries(struct kunit *test)
{
	const struct loss_row *row = test->param_value;
	u8 *page = new_page(test, "\xff\x01", 2);

	memcpy(page + 4088, row->entry, 8);
	KUNIT_EXPECT_EQ(test, names(nka_lhc_name, page, 511, &instance), row->names);
	KUNIT_EXPECT_FALSE(test, names(nka_lhc_name, page, 510, &instance));
}

static void reset_log_names_an_instance(struct kunit *test)
{
	u8 *page = new_page(test, "\x03\0\0\0\0\0\0\0", 8);

	memcpy(page + 8, "\x34\x12\x57\x56\0\0\0\0\x34\x13\x56\0\0\0\0\0\x34\x12\x56", 19);
	KUNIT_EXPECT_FALSE(test, names(nka_ccr_name, page, 2, &instance));
	KUNIT_EXPECT_TRUE(test, names(nka_ccr_name, page, 3, &instance));
}

static void zero_names_no_instance(struct kunit *test)
{
	u8 *page = new_page(test, "\x01\0\0\0\0\0\0\0\x07\0\x01\0", 12);
	struct nka_instance no_ciu = { .cntlid = 7, .cirn = 1 };
	struct nka_instance no_cirn = { .cntlid = 7, .ciu = 1 };

	KUNIT_EXPECT_TRUE(test, nka_instance_known(&instance));
	KUNIT_EXPECT_FALSE(test, nka_instance_known(&no_ciu));
	KUNIT_EXPECT_FALSE(test, nka_instance_known(&no_cirn));
	KUNIT_EXPECT_FALSE(test, names(nka_lhc_name, page, 1, &no_ciu));
}

static void notices(struct kunit *test)
{
	KUNIT_EXPECT_EQ(test, nka_decode_notice(0x1ef402), 1 << 20);
	KUNIT_EXPECT_EQ(test, nka_decode_notice(0x1ff502), 1 << 21);
	KUNIT_EXPECT_EQ(test, nka_decode_notice(0x1ef302), 0);
	KUNIT_EXPECT_EQ(test, nka_decode_notice(0x1ff507), 0);
	KUNIT_EXPECT_EQ(test, nka_decode_notice(0x0c0302), 0);
}

static const struct successor_row {
	const char *desc;
	struct nka_instance other;
	bool replaces;
} successor_rows[] = {
	{ "new CIU and CIRN", { 2, 0x1234, 0x57 }, true },
	{ "a CIU that recurs", { 2, 0x1234, 0x56 }, true },
	{ "the same instance", { 0x8877665544332211, 0x1234, 0x56 } },
	{ "a CIRN that recurs", { 0x8877665544332211, 0x1234, 0x57 } },
	{ "another CNTLID", { 2, 0x1235, 0x57 } },
	{ "no CIU", { 2, 0x1234, 0 } },
	{ "no CIRN", { 0, 0x1234, 0x57 } },
};

KUNIT_ARRAY_PARAM_DESC(successor, successor_rows, desc);

static void successors(struct kunit *test)
{
	const struct successor_row *row = test->param_value;

	KUNIT_EXPECT_EQ(test, nka_instance_replaces(&row->other, &instance), row->replaces);
	KUNIT_EXPECT_EQ(test, nka_instance_replaces(&instance, &row->other), row->replaces);
}

static const struct count_row {
	const char *desc;
	u16 count;
	int last_byte_set;
	int entries;
} count_rows[] = {
	{ "empty", 0, 7, 0 },
	{ "one", 1, 15, 1 },
	{ "full", 511, 4095, 511 },
	{ "one too many", 512, 7, -EBADMSG },
	{ "all ones", 0xffff, 7, -EBADMSG },
	{ "something just after the last entry", 1, 16, -EBADMSG },
	{ "something in the last byte", 510, 4095, -EBADMSG },
};

KUNIT_ARRAY_PARAM_DESC(count, count_rows, desc);

static void entry_counts(struct kunit *test)
{
	const struct count_row *row = test->param_value;
	u8 *page = new_page(test, (char[]) { row->count & 0xff, row->count >> 8 }, 2);

	page[row->last_byte_set] = 1;
	KUNIT_EXPECT_EQ(test, nka_log_entries(page), row->entries);
}

/* The entries' random bytes are limited to 0-7, so that some entries match the wanted instance. */
static void random_logs_against_a_plain_search(struct kunit *test)
{
	const struct nka_instance wanted = { .cntlid = 0x0201, .ciu = 3, .cirn = 1 };
	u8 *page = new_page(test, "", 0);
	int round, at, matches = 0;
	struct rnd_state rng;

	prandom_seed_state(&rng, 1);
	for (round = 0; round < 300; round++) {
		int entries = random_below(&rng, 512);
		bool named = false;

		prandom_bytes_state(&rng, page, 4096);
		KUNIT_ASSERT_EQ(test, nka_log_entries(page), -EBADMSG);

		for (at = 8; at < 4096; at++)
			page[at] &= at < 8 + 8 * entries ? 7 : 0;
		page[0] = entries & 0xff;
		page[1] = entries >> 8;
		for (at = 8; at < 4096; at += 8)
			named |= page[at] == 1 && page[at + 1] == 2 && page[at + 2] &&
				 page[at + 3] == 3;
		KUNIT_ASSERT_EQ(test, nka_log_entries(page), entries);
		KUNIT_ASSERT_EQ(test, names(nka_lhc_name, page, entries, &wanted), named);
		KUNIT_ASSERT_LE(test, nka_ccr_operations(page, entries), entries);
		matches += named;
	}
	KUNIT_EXPECT_GT(test, matches, 30);
}

static struct kunit_case cases[] = {
	KUNIT_CASE(identify_fields),
	KUNIT_CASE(identify_flags_are_one_bit_each),
	KUNIT_CASE(commands),
	KUNIT_CASE(reset_log_entries),
	KUNIT_CASE(reset_log_names_an_instance),
	KUNIT_CASE_PARAM(loss_log_entries, loss_gen_params),
	KUNIT_CASE(zero_names_no_instance),
	KUNIT_CASE(notices),
	KUNIT_CASE_PARAM(successors, successor_gen_params),
	KUNIT_CASE_PARAM(entry_counts, count_gen_params),
	KUNIT_CASE(random_logs_against_a_plain_search),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_wire_format", .test_cases = cases };
kunit_test_suite(suite);
