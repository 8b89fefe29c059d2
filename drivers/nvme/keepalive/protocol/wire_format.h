/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_WIRE_FORMAT_H
#define NKA_PROTOCOL_WIRE_FORMAT_H

#include <linux/bits.h>
#include <linux/types.h>

#define NKA_PAGE_BYTES		4096	/* Identify and both logs */
#define NKA_LOG_LIST_BYTES	1024

#define NKA_OPCODE_CCR		0x38
#define NKA_LID_LIST		0x00
#define NKA_LID_CCR		0x1e
#define NKA_LID_LHC		0x1f

/* An asynchronous event's type and information, in dword 0 */
#define NKA_EVENT_KIND_MASK	0xff07

/* In OAES, and in feature 0Bh */
#define NKA_NOTICE_CCR		BIT(20)
#define NKA_NOTICE_LHC		BIT(21)
#define NKA_NOTICES		(NKA_NOTICE_CCR | NKA_NOTICE_LHC)

#define NKA_SC_CCR_IN_PROGRESS	0x13f
#define NKA_SC_CCR_LOG_FULL	0x140
#define NKA_SC_CCR_LIMIT	0x141

/* One controller instance (section 8.3.3) */
struct nka_instance {
	u64 cirn;
	u16 cntlid;
	u8 ciu;
};

/* What Identify Controller says about keep-alive and recovery (Figure 328) */
struct nka_id_ctrl {
	struct nka_instance instance;
	u32 notices;
	u16 domain;
	u16 kas;
	u16 cqt_ms;
	u16 release;	/* 2405 for a firmware revision of "24.05" or "24.05.1"; otherwise 0 */
	u8 ccrl;
	bool tbkas;
	bool lists_logs;
};

enum nka_ccr_status {
	NKA_CCR_IN_PROGRESS,
	NKA_CCR_SUCCESS,
	NKA_CCR_FAILED,
};

enum nka_ccr_retry {
	NKA_CCR_RETRY_NOWHERE,
	NKA_CCR_RETRY_ALTERNATE,
	NKA_CCR_RETRY_ELSEWHERE,
	NKA_CCR_RETRY_ANYWHERE,
};

/* Figure 305 */
struct nka_ccr_entry {
	u16 icid;
	u16 acid;
	u8 ciu;
	u8 status;
	enum nka_ccr_retry retry;
	bool validated;
	bool reset_initiated;
};

/* Figure 307 */
struct nka_lhc_entry {
	u16 cntlid;
	u8 losses;
	u8 ciu;
};

/* All that a log entry says about which instance it means. A CIU of 0 means none. */
struct nka_instance_name {
	u16 cntlid;
	u8 ciu;
};

struct nka_ccr_dwords {
	u32 cdw10;
	u32 cdw12;
	u32 cdw13;
};

struct nka_id_ctrl nka_decode_identify(const u8 *page);
bool nka_instance_known(const struct nka_instance *instance);
bool nka_instance_is(const struct nka_instance *instance, u16 cntlid, u8 ciu);
bool nka_instance_replaces(const struct nka_instance *later, const struct nka_instance *earlier);
u32 nka_decode_notice(u32 dw0);
bool nka_log_listed(const u8 *list, u8 lid);
u32 nka_encode_get_log(u8 lid, u32 bytes);
struct nka_ccr_dwords nka_encode_ccr(const struct nka_instance *impacted);
bool nka_ccr_immediate(u32 dw0);
int nka_log_entries(const u8 *page);
struct nka_ccr_entry nka_decode_ccr(const u8 *page, int index);
struct nka_lhc_entry nka_decode_lhc(const u8 *page, int index);
struct nka_instance_name nka_ccr_name(const u8 *page, int index);
struct nka_instance_name nka_lhc_name(const u8 *page, int index);

#endif
