// SPDX-License-Identifier: GPL-2.0
/* Wire formats, by byte offset: the kernel's headers do not have these fields. */
#include <linux/bits.h>
#include <linux/ctype.h>
#include <linux/errno.h>
#include <linux/kernel.h>
#include <linux/string.h>

#include "wire_format.h"

#define LOG_HEADER_BYTES	8
#define LOG_ENTRY_BYTES		8
#define LOG_MAX_ENTRIES		511
#define LOG_REMOVE_COMPLETED	BIT(8)

static u64 little_endian(const u8 *bytes, int count)
{
	u64 value = 0;

	while (count--)
		value = value << 8 | bytes[count];
	return value;
}

/* SPDK's firmware revision is the year and month of its release. */
static u16 decode_release(const u8 *revision)
{
	unsigned int year, month;

	if (!isdigit(revision[0]) || !isdigit(revision[1]) || revision[2] != '.' ||
	    !isdigit(revision[3]) || !isdigit(revision[4]) || isdigit(revision[5]))
		return 0;
	year = (revision[0] - '0') * 10 + revision[1] - '0';
	month = (revision[3] - '0') * 10 + revision[4] - '0';
	return month >= 1 && month <= 12 ? year * 100 + month : 0;
}

struct nka_id_ctrl nka_decode_identify(const u8 *page)
{
	return (struct nka_id_ctrl) {
		.release = decode_release(page + 64),
		.instance.cntlid = little_endian(page + 78, 2),
		.notices = little_endian(page + 92, 4) & NKA_NOTICES,
		.tbkas = little_endian(page + 96, 4) & BIT(6),
		.instance.ciu = page[135],
		.instance.cirn = little_endian(page + 136, 8),
		.lists_logs = page[261] & BIT(5),
		.kas = little_endian(page + 320, 2),
		.domain = little_endian(page + 356, 2),
		.cqt_ms = little_endian(page + 386, 2),
		.ccrl = page[1807],
	};
}

/* Resetting an instance that does not exist "succeeds", so a zero is never used. */
bool nka_instance_known(const struct nka_instance *instance)
{
	return instance->ciu && instance->cirn;
}

/* As far as a log entry can say: it has no CIRN. */
bool nka_instance_is(const struct nka_instance *instance, u16 cntlid, u8 ciu)
{
	return nka_instance_known(instance) && instance->cntlid == cntlid && instance->ciu == ciu;
}

/* Section 8.3.3. Every instance has a new CIRN, so a CIU that changes alone is not believed. */
bool nka_instance_replaces(const struct nka_instance *later, const struct nka_instance *earlier)
{
	return nka_instance_known(later) && nka_instance_known(earlier) &&
	       later->cntlid == earlier->cntlid && later->cirn != earlier->cirn;
}

/* Figures 150 and 154. Returns the notice's bit, or 0 for any other event. */
u32 nka_decode_notice(u32 dw0)
{
	switch (dw0 & NKA_EVENT_KIND_MASK) {
	case 0xf402:
		return NKA_NOTICE_CCR;
	case 0xf502:
		return NKA_NOTICE_LHC;
	default:
		return 0;
	}
}

/* Section 5.2.12.1.1 */
bool nka_log_listed(const u8 *list, u8 lid)
{
	return list[4 * lid] & BIT(0);
}

/* CDW10 of a Get Log Page that also clears the log's notice, and removes the final entries. */
u32 nka_encode_get_log(u8 lid, u32 bytes)
{
	return lid | (lid == NKA_LID_CCR ? LOG_REMOVE_COMPLETED : 0) | (bytes / 4 - 1) << 16;
}

/* Section 5.4.3 */
struct nka_ccr_dwords nka_encode_ccr(const struct nka_instance *impacted)
{
	return (struct nka_ccr_dwords) {
		.cdw10 = impacted->cntlid | impacted->ciu << 16,
		.cdw12 = lower_32_bits(impacted->cirn),
		.cdw13 = upper_32_bits(impacted->cirn),
	};
}

/* Figure 527 */
bool nka_ccr_immediate(u32 dw0)
{
	return dw0 & BIT(0);
}

static const u8 *log_entry(const u8 *page, int index)
{
	return page + LOG_HEADER_BYTES + index * LOG_ENTRY_BYTES;
}

/**
 * nka_log_entries() - check a Cross-Controller Reset or Lost Host Communication log
 * @page: NKA_PAGE_BYTES from the controller
 *
 * Return: the number of entries, or -EBADMSG if it is impossible or anything
 * but zeroes follows them. No part of such a page is evidence.
 */
int nka_log_entries(const u8 *page)
{
	int entries = little_endian(page, 2);

	if (entries > LOG_MAX_ENTRIES ||
	    memchr_inv(log_entry(page, entries), 0, (LOG_MAX_ENTRIES - entries) * LOG_ENTRY_BYTES))
		return -EBADMSG;
	return entries;
}

struct nka_ccr_entry nka_decode_ccr(const u8 *page, int index)
{
	const u8 *entry = log_entry(page, index);

	return (struct nka_ccr_entry) {
		.icid = little_endian(entry, 2),
		.ciu = entry[2],
		.acid = little_endian(entry + 4, 2),
		.status = entry[6],
		.validated = entry[7] & BIT(0),
		.reset_initiated = entry[7] & BIT(1),
		.retry = entry[7] >> 2 & 3,
	};
}

struct nka_lhc_entry nka_decode_lhc(const u8 *page, int index)
{
	const u8 *entry = log_entry(page, index);

	return (struct nka_lhc_entry) {
		.cntlid = little_endian(entry, 2),
		.losses = entry[2],
		.ciu = entry[3],
	};
}

struct nka_instance_name nka_ccr_name(const u8 *page, int index)
{
	struct nka_ccr_entry entry = nka_decode_ccr(page, index);

	return (struct nka_instance_name) { entry.icid, entry.ciu };
}

/* Section 9.6.2.1 step 2d. A real entry counts at least one loss. */
struct nka_instance_name nka_lhc_name(const u8 *page, int index)
{
	struct nka_lhc_entry entry = nka_decode_lhc(page, index);

	return (struct nka_instance_name) { entry.cntlid, entry.losses ? entry.ciu : 0 };
}
