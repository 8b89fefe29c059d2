// SPDX-License-Identifier: GPL-2.0
/*
 * Encodes and decodes the fields of Identify Controller, of Cross-Controller Reset (CCR) and of
 * the CCR and Lost Host Communication (LHC) log pages. Fields are accessed by byte offset,
 * because the kernel's headers lack many of them.
 */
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

/*
 * SPDK reports its release as the firmware revision, in the form "YY.MM". Return that as the
 * number YYMM, or 0 if @revision does not begin with a year and a month in that form.
 */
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

/**
 * nka_decode_identify() - extract the fields that the module uses from Identify Controller data
 * @page: the NKA_PAGE_BYTES bytes that the controller returned
 *
 * Context: Any context.
 * Return: the fields, which have not been checked.
 */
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

/**
 * nka_instance_known() - check whether a controller has identified its instance
 * @instance: the identifiers from Identify Controller
 *
 * A CIU or CIRN of 0 cannot tell instances apart. It must never be sent in a CCR command, because
 * a CCR whose identifiers match no instance reports success without resetting anything.
 *
 * Context: Any context.
 * Return: true if neither the CIU nor the CIRN is 0.
 */
bool nka_instance_known(const struct nka_instance *instance)
{
	return instance->ciu && instance->cirn;
}

/**
 * nka_instance_is() - check whether a CNTLID and a CIU match a controller instance
 * @instance: the instance
 * @cntlid: the controller ID, such as from a log page entry
 * @ciu: the Controller Instance Uniquifier that goes with @cntlid
 *
 * The CIRN is not compared, because log page entries do not include it.
 *
 * Context: Any context.
 * Return: true if @instance is known, and has this CNTLID and CIU.
 */
bool nka_instance_is(const struct nka_instance *instance, u16 cntlid, u8 ciu)
{
	return nka_instance_known(instance) && instance->cntlid == cntlid && instance->ciu == ciu;
}

/**
 * nka_instance_replaces() - check whether a new instance has taken over a controller ID
 * @later: the instance that was identified later
 * @earlier: the instance that was identified earlier
 *
 * A new instance proves that the old instance has stopped (section 8.3.3). Every instance gets a
 * new CIRN. So if the CIRN is unchanged, the instance does not count as new, even if the CIU has
 * changed.
 *
 * Context: Any context.
 * Return: true if both instances are known, and have the same CNTLID but different CIRNs.
 */
bool nka_instance_replaces(const struct nka_instance *later, const struct nka_instance *earlier)
{
	return nka_instance_known(later) && nka_instance_known(earlier) &&
	       later->cntlid == earlier->cntlid && later->cirn != earlier->cirn;
}

/**
 * nka_decode_notice() - recognize the two asynchronous events of fast recovery
 * @dw0: dword 0 of an Asynchronous Event Request's completion (Figures 150 and 154)
 *
 * Context: Any context.
 * Return: NKA_NOTICE_CCR for Cross-Controller Reset Completed, NKA_NOTICE_LHC for Lost Host
 * Communication, and 0 for any other event.
 */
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

/**
 * nka_log_listed() - check whether a controller supports a log page
 * @list: the controller's Supported Log Pages log page (section 5.2.12.1.1)
 * @lid: the identifier of the log page in question
 *
 * Context: Any context.
 * Return: true if @list marks @lid as supported.
 */
bool nka_log_listed(const u8 *list, u8 lid)
{
	return list[4 * lid] & BIT(0);
}

/**
 * nka_encode_get_log() - build dword 10 of a Get Log Page
 * @lid: the log page identifier
 * @bytes: how many bytes to read; a multiple of 4
 *
 * Retain Asynchronous Event is left clear, so the read also clears the log page's notice. For the
 * LHC log page, such a read also removes all entries. For the CCR log page, this function sets
 * Remove Completed, so that the read removes the entries of completed operations.
 *
 * Context: Any context.
 * Return: the dword, in CPU byte order.
 */
u32 nka_encode_get_log(u8 lid, u32 bytes)
{
	return lid | (lid == NKA_LID_CCR ? LOG_REMOVE_COMPLETED : 0) | (bytes / 4 - 1) << 16;
}

/**
 * nka_encode_ccr() - build the dwords of a Cross-Controller Reset command (section 5.4.3)
 * @impacted: the controller instance to reset
 *
 * Context: Any context.
 * Return: the dwords, in CPU byte order.
 */
struct nka_ccr_dwords nka_encode_ccr(const struct nka_instance *impacted)
{
	return (struct nka_ccr_dwords) {
		.cdw10 = impacted->cntlid | impacted->ciu << 16,
		.cdw12 = lower_32_bits(impacted->cirn),
		.cdw13 = upper_32_bits(impacted->cirn),
	};
}

/* Test the Immediate Reset Successful bit in dword 0 of a CCR's completion (Figure 527). */
bool nka_ccr_immediate(u32 dw0)
{
	return dw0 & BIT(0);
}

static const u8 *log_entry(const u8 *page, int index)
{
	return page + LOG_HEADER_BYTES + index * LOG_ENTRY_BYTES;
}

/**
 * nka_log_entries() - validate a CCR or LHC log page, and count its entries
 * @page: the NKA_PAGE_BYTES bytes that the controller returned
 *
 * Context: Any context.
 * Return: the number of entries, or -EBADMSG if the page is malformed. A page is malformed if its
 * header claims more entries than fit, or if the unused entries are not all zero. No part of a
 * malformed page may be used as a proof.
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

/**
 * nka_ccr_name() - get the controller instance that an entry of the CCR log page is about
 * @page: the log page
 * @index: the entry; less than the result of nka_log_entries()
 *
 * Context: Any context.
 * Return: the CNTLID and CIU of the impacted controller.
 */
struct nka_instance_name nka_ccr_name(const u8 *page, int index)
{
	struct nka_ccr_entry entry = nka_decode_ccr(page, index);

	return (struct nka_instance_name) { entry.icid, entry.ciu };
}

/**
 * nka_lhc_name() - get the controller instance that an entry of the LHC log page is about
 * @page: the log page
 * @index: the entry; less than the result of nka_log_entries()
 *
 * An LHC entry proves that the controller which it names has noticed the loss (section 9.6.2.1,
 * step 2d). A valid entry has a loss count of at least 1.
 *
 * Context: Any context.
 * Return: the entry's CNTLID and CIU. If the loss count is 0, the CIU is returned as 0, which
 * matches no instance.
 */
struct nka_instance_name nka_lhc_name(const u8 *page, int index)
{
	struct nka_lhc_entry entry = nka_decode_lhc(page, index);

	return (struct nka_instance_name) { entry.cntlid, entry.losses ? entry.ciu : 0 };
}
