/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The fields of Identify Controller, of Cross-Controller Reset (CCR) and of the CCR and Lost Host
 * Communication (LHC) log pages that the module uses.
 */
#ifndef NKA_PROTOCOL_WIRE_FORMAT_H
#define NKA_PROTOCOL_WIRE_FORMAT_H

#include <linux/bits.h>
#include <linux/types.h>

#define NKA_PAGE_BYTES		4096	/* Identify data, and the CCR and LHC log pages */
#define NKA_LOG_LIST_BYTES	1024	/* the Supported Log Pages log page */

#define NKA_OPCODE_CCR		0x38
#define NKA_LID_LIST		0x00
#define NKA_LID_CCR		0x1e
#define NKA_LID_LHC		0x1f

/* The event type and event information in dword 0 of an Asynchronous Event Request's completion */
#define NKA_EVENT_KIND_MASK	0xff07

/*
 * The bits for the two notices of fast recovery. The bit positions are the same in Identify
 * Controller's Optional Asynchronous Events Supported (OAES) and in the Asynchronous Event
 * Configuration (feature 0Bh).
 */
#define NKA_NOTICE_CCR		BIT(20)
#define NKA_NOTICE_LHC		BIT(21)
#define NKA_NOTICES		(NKA_NOTICE_CCR | NKA_NOTICE_LHC)

/* Status codes with which a source declines to start a CCR operation */
#define NKA_SC_CCR_IN_PROGRESS	0x13f
#define NKA_SC_CCR_LOG_FULL	0x140
#define NKA_SC_CCR_LIMIT	0x141

/**
 * struct nka_instance - identifies one controller instance (section 8.3.3)
 * @cirn: the Controller Instance Random Number (CIRN), or 0 if there is none
 * @cntlid: the controller ID (CNTLID)
 * @ciu: the Controller Instance Uniquifier (CIU), or 0 if there is none
 *
 * An instance lasts from when a controller is enabled until it can no longer execute commands. A
 * later instance can have the same CNTLID.
 */
struct nka_instance {
	u64 cirn;
	u16 cntlid;
	u8 ciu;
};

/**
 * struct nka_id_ctrl - what Identify Controller says about keep-alive and recovery (Figure 328)
 * @instance: the identifiers of this controller instance
 * @notices: which of NKA_NOTICES the controller supports
 * @domain: the identifier of the controller's domain
 * @kas: Keep Alive Support (KAS): the granularity of the timeout, in units of 100 ms
 * @cqt_ms: the Command Quiesce Time (CQT), or 0 if the controller reports none
 * @release: the firmware revision as an SPDK release: 2405 for "24.05" or "24.05.1", and 0 if the
 *	revision does not have that form
 * @ccrl: the Cross-Controller Reset Limit (CCRL): how many operations the controller can run at
 *	once as a source
 * @tbkas: the controller uses Traffic Based Keep Alive (TBKAS)
 * @lists_logs: the controller has the Supported Log Pages log page
 */
struct nka_id_ctrl {
	struct nka_instance instance;
	u32 notices;
	u16 domain;
	u16 kas;
	u16 cqt_ms;
	u16 release;
	u8 ccrl;
	bool tbkas;
	bool lists_logs;
};

/* The status of an operation in the CCR log page. The values are the specification's. */
enum nka_ccr_status {
	NKA_CCR_IN_PROGRESS,
	NKA_CCR_SUCCESS,
	NKA_CCR_FAILED,
};

/**
 * enum nka_ccr_retry - where a failed CCR may be retried: the RETRY field of its log page entry
 * @NKA_CCR_RETRY_NOWHERE: on no controller
 * @NKA_CCR_RETRY_ALTERNATE: on the alternate controller that the entry names
 * @NKA_CCR_RETRY_ELSEWHERE: on any controller but the source that has failed
 * @NKA_CCR_RETRY_ANYWHERE: on any controller
 */
enum nka_ccr_retry {
	NKA_CCR_RETRY_NOWHERE,
	NKA_CCR_RETRY_ALTERNATE,
	NKA_CCR_RETRY_ELSEWHERE,
	NKA_CCR_RETRY_ANYWHERE,
};

/**
 * struct nka_ccr_entry - an entry of the CCR log page (Figure 305)
 * @icid: the ID of the impacted controller
 * @acid: the ID of an alternate controller on which to retry
 * @ciu: the impacted controller's CIU, as given in the command
 * @status: an &enum nka_ccr_status, or a reserved value
 * @retry: where the host may retry after a failure
 * @validated: the V flag: the source was authorized to reset the impacted controller, and the
 *	command named that controller's current instance
 * @reset_initiated: the CLRI flag: a Controller Level Reset of the impacted controller has begun
 */
struct nka_ccr_entry {
	u16 icid;
	u16 acid;
	u8 ciu;
	u8 status;
	enum nka_ccr_retry retry;
	bool validated;
	bool reset_initiated;
};

/**
 * struct nka_lhc_entry - an entry of the LHC log page (Figure 307)
 * @cntlid: the ID of the controller that has lost communication with the host
 * @losses: how many losses have been logged for @cntlid
 * @ciu: the CIU that controller @cntlid had when the entry was made
 */
struct nka_lhc_entry {
	u16 cntlid;
	u8 losses;
	u8 ciu;
};

/**
 * struct nka_instance_name - the identifiers of an instance in a log page entry, which has no
 * CIRN
 * @cntlid: the controller ID
 * @ciu: the CIU; 0 matches no instance
 */
struct nka_instance_name {
	u16 cntlid;
	u8 ciu;
};

/* The dwords of a CCR command that name the impacted controller */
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
