// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/query_pdu.c. PDUs are allocated at their exact size, so that KASAN sees any
 * access beyond them.
 */
#include "common.h"
#include "protocol/query_pdu.h"
#include "protocol/wire_format.h"

#define BOTH_DIGESTS	(NKA_HEADER_DIGEST | NKA_DATA_DIGEST)
#define FUZZ_SEED	2405
#define FUZZ_ROUNDS	40000

/* The response with which Linux's target answers "gone" */
static const u8 gone[] = { 5, 0, 24, 0, 24, 0, 0, 0, 0x10, 0, 1, 0, [20] = 0x59, 0x51, 4, 0x83 };
static const u8 gone_with_digest[] = {
	5, 1, 24, 0, 28, 0, 0, 0, 0x10, 0, 1, 0, [20] = 0x59, 0x51, 4, 0x83, 0x9b, 0x8e, 0x4b, 0x6f
};

static const u8 icresp[128] = { 1, 0, 128, 0, 128, [14] = 0x40 };

static u8 *new_pdu(struct kunit *test, size_t bytes)
{
	u8 *pdu = kunit_kmalloc(test, bytes, GFP_KERNEL);

	KUNIT_ASSERT_NOT_NULL(test, pdu);
	return memset(pdu, 0xee, bytes);
}

static void icreq_layout(struct kunit *test)
{
	static const u8 expected[128] = { 0, 0, 128, 0, 128, [11] = 2 };
	u8 *pdu = new_pdu(test, sizeof(expected));

	nka_encode_icreq(pdu, NKA_DATA_DIGEST);
	KUNIT_EXPECT_MEMEQ(test, pdu, expected, sizeof(expected));
}

static void connect_layout(struct kunit *test)
{
	static const u8 plain[1096] = {
		4, 0, 72, 72, 0x48, 4, 0, 0, 0x7f, 0x40, 0x59, 0x51, 1, [41] = 4, [47] = 1,
		[50] = 0xfe, 0xff, 1, [72] = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16,
		0x34, 0x12, [72 + 256] = 's', 'u', 'b', [72 + 512] = 'h', 'o', 's', 't'
	};
	struct nka_connect connect = { "sub", "host", .cntlid = 0x1234 };
	u8 *pdu = new_pdu(test, sizeof(plain));

	import_uuid(&connect.host_id, plain + 72);
	KUNIT_EXPECT_EQ(test, nka_encode_connect(pdu, &connect), sizeof(plain));
	KUNIT_EXPECT_MEMEQ(test, pdu, plain, sizeof(plain));

	pdu = new_pdu(test, NKA_CONNECT_PDU_BYTES);
	connect.digests = BOTH_DIGESTS;
	KUNIT_EXPECT_EQ(test, nka_encode_connect(pdu, &connect), 1104);
	KUNIT_EXPECT_MEMEQ(test, pdu, "\x04\x03\x48\x4c\x50\x04\0\0", 8);
	KUNIT_EXPECT_MEMEQ(test, pdu + 8, plain + 8, 64);
	KUNIT_EXPECT_MEMEQ(test, pdu + 72, "\x2a\x4a\x55\x32", 4);
	KUNIT_EXPECT_MEMEQ(test, pdu + 76, plain + 72, 1024);
	KUNIT_EXPECT_MEMEQ(test, pdu + 1100, "\x80\x5d\x2e\xba", 4);
}

static const struct response_row {
	const char *desc;
	u16 status;
	u32 dw0;
	enum nka_answer answer;
} response_rows[] = {
	{ "CNTLID", 0x182, 0x10010, NKA_ANSWER_GONE },
	{ "CNTLID, with Do Not Retry", 0x4182, 0x10010, NKA_ANSWER_GONE },
	{ "QID", 0x4182, 42, NKA_ANSWER_EXISTS },
	{ "Invalid Queue Identifier", 0x101, 0, NKA_ANSWER_EXISTS_SPDK },
	{ "success", 0, 0x10010, NKA_ANSWER_ACCEPTED },
	{ "that offset of the command", 0x182, 0x10, NKA_ANSWER_OTHER },
	{ "that offset of the data", 0x182, 0x1002a, NKA_ANSWER_OTHER },
	{ "the subsystem's NQN", 0x182, 0x10100, NKA_ANSWER_OTHER },
	{ "a reserved attribute", 0x182, 0x30010, NKA_ANSWER_OTHER },
	{ "no offset", 0x182, 0, NKA_ANSWER_OTHER },
	{ "Connect Invalid Host", 0x184, 0x10010, NKA_ANSWER_OTHER },
	{ "another status code type", 0x082, 0x10010, NKA_ANSWER_OTHER },
	{ "a vendor's status code type", 0x782, 0x10010, NKA_ANSWER_OTHER },
};

KUNIT_ARRAY_PARAM_DESC(response, response_rows, desc);

static void what_a_response_says(struct kunit *test)
{
	const struct response_row *row = test->param_value;
	u8 *pdu = memcpy(new_pdu(test, sizeof(gone)), gone, sizeof(gone));
	struct nka_response response;

	*(__le32 *)(pdu + 8) = cpu_to_le32(row->dw0);
	*(__le16 *)(pdu + 22) = cpu_to_le16(row->status << 1);
	response = nka_decode_response(pdu, sizeof(gone), 0);
	KUNIT_EXPECT_EQ(test, response.answer, row->answer);
	KUNIT_EXPECT_EQ(test, response.status, row->status & 0x7ff);
	KUNIT_EXPECT_EQ(test, response.dw0, row->dw0);
}

/* Returns a copy of @good with some bits or bytes changed, and sometimes another length. */
static u8 *mutate_pdu(struct rnd_state *rng, const u8 *good, size_t *bytes)
{
	size_t length = random_below(rng, 4) ? *bytes : random_below(rng, 2 * *bytes);
	u8 *pdu = kzalloc(length, GFP_KERNEL | __GFP_NOFAIL);
	int changes = length ? random_below(rng, 4) : 0;

	memcpy(pdu, good, min(length, *bytes));
	while (changes--)
		pdu[random_below(rng, min_t(size_t, length, 32))] ^=
			random_below(rng, 2) ? BIT(random_below(rng, 8)) : random_below(rng, 256);
	if (!random_below(rng, 20))
		prandom_bytes_state(rng, pdu, length);
	*bytes = length;
	return pdu;
}

/*
 * Return true if @pdu equals gone[] in every field that decides the answer. These fields of the
 * completion are ignored: dword 1, the submission queue's head and ID, the phase tag, and the
 * status bits above the status code type.
 */
static bool still_says_gone(const u8 *pdu, size_t bytes)
{
	return bytes == sizeof(gone) && !memcmp(pdu, gone, 12) && !memcmp(pdu + 20, gone + 20, 2) &&
	       (pdu[22] & 0xfe) == 4 && (pdu[23] & 0x0f) == 3;
}

static void fuzzed_response_is_gone_only_if_it_says_so(struct kunit *test)
{
	unsigned long answers_seen = 0;
	struct rnd_state rng;
	int round;

	prandom_seed_state(&rng, FUZZ_SEED);
	for (round = 0; round < FUZZ_ROUNDS; round++) {
		bool digest = round % 2, expected;
		size_t bytes = digest ? sizeof(gone_with_digest) : sizeof(gone);
		u8 *pdu = mutate_pdu(&rng, digest ? gone_with_digest : gone, &bytes);
		enum nka_answer answer = nka_decode_response(pdu, bytes, digest).answer;

		if (digest)
			expected = bytes == 28 && !memcmp(pdu, gone_with_digest, bytes);
		else
			expected = still_says_gone(pdu, bytes);
		kfree(pdu);
		KUNIT_ASSERT_EQ_MSG(test, answer == NKA_ANSWER_GONE, expected, "round %d", round);
		KUNIT_ASSERT_TRUE(test, !digest || expected || answer == NKA_ANSWER_NONE);
		answers_seen |= BIT(answer);
	}
	KUNIT_EXPECT_EQ(test, answers_seen & 7, 7);
}

static void fuzzed_icresp_is_valid_only_if_it_agrees(struct kunit *test)
{
	struct rnd_state rng;
	int round, valid = 0;

	prandom_seed_state(&rng, FUZZ_SEED);
	for (round = 0; round < FUZZ_ROUNDS; round++) {
		u8 digests = random_below(&rng, 2) ? 0 : random_below(&rng, 4);
		size_t bytes = sizeof(icresp);
		u8 *pdu = mutate_pdu(&rng, icresp, &bytes);
		bool expected = bytes == 128 && !memcmp(pdu, icresp, 11) && pdu[11] == digests;
		bool is_valid = nka_icresp_is_valid(pdu, bytes, digests);

		kfree(pdu);
		KUNIT_ASSERT_EQ_MSG(test, is_valid, expected, "round %d", round);
		valid += is_valid;
	}
	KUNIT_EXPECT_GT(test, valid, FUZZ_ROUNDS / 10);
}

static const struct revision_row {
	const char *desc;
	u16 release;
} revision_rows[] = {
	{ "24.05   ", 2405 }, { "24.01.1 ", 2401 }, { "26.12   ", 2612 }, { "6.12.122" },
	{ "24.13   " }, { "24.00   " }, { "24.051  " }, { "24-05   " }, { "v24.05  " },
	{ "2x.05   " }, { "24.5    " }, { "        " },
};

KUNIT_ARRAY_PARAM_DESC(revision, revision_rows, desc);

static void release_in_a_firmware_revision(struct kunit *test)
{
	const struct revision_row *row = test->param_value;
	u8 *page = new_pdu(test, NKA_PAGE_BYTES);

	memcpy(page + 64, row->desc, 8);
	KUNIT_EXPECT_EQ(test, nka_decode_identify(page).release, row->release);
}

static struct kunit_case cases[] = {
	KUNIT_CASE(icreq_layout),
	KUNIT_CASE(connect_layout),
	KUNIT_CASE_PARAM(what_a_response_says, response_gen_params),
	KUNIT_CASE(fuzzed_response_is_gone_only_if_it_says_so),
	KUNIT_CASE(fuzzed_icresp_is_valid_only_if_it_agrees),
	KUNIT_CASE_PARAM(release_in_a_firmware_revision, revision_gen_params),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_query_pdu", .test_cases = cases };
kunit_test_suite(suite);
