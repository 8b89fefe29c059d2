/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_QUERY_PDU_H
#define NKA_PROTOCOL_QUERY_PDU_H

#include <linux/bits.h>
#include <linux/types.h>
#include <linux/uuid.h>

/* The DGST field of ICReq and ICResp, and the same bits of any PDU's flags */
#define NKA_HEADER_DIGEST	BIT(0)
#define NKA_DATA_DIGEST		BIT(1)

#define NKA_IC_PDU_BYTES	128	/* ICReq and ICResp */
#define NKA_CONNECT_PDU_BYTES	1104	/* with both digests */

/* What a target's response says about the controller that the Connect named */
enum nka_answer {
	NKA_ANSWER_NONE,	/* no connection, no response in time, or a malformed PDU */
	NKA_ANSWER_OTHER,	/* a status that says nothing about the controller */
	NKA_ANSWER_GONE,	/* Connect Invalid Parameters, at the offset of CNTLID */
	NKA_ANSWER_EXISTS,	/* Connect Invalid Parameters, at the offset of QID */
	NKA_ANSWER_EXISTS_SPDK,	/* Invalid Queue Identifier, which is how SPDK says it */
	NKA_ANSWER_ACCEPTED,	/* success: the connection has joined the association */
	NKA_ANSWER_COUNT
};

static inline bool nka_answer_says_nothing(enum nka_answer answer)
{
	return answer == NKA_ANSWER_NONE || answer == NKA_ANSWER_OTHER;
}

/* @status and @dw0 are 0 with NKA_ANSWER_NONE. */
struct nka_response {
	enum nka_answer answer;
	u16 status;
	u32 dw0;
};

/* What the Connect of a query carries */
struct nka_connect {
	const char *subsystem_nqn;
	const char *host_nqn;
	uuid_t host_id;
	u16 cntlid;
	u8 digests;
};

void nka_encode_icreq(u8 *pdu, u8 digests);
bool nka_icresp_is_valid(const u8 *pdu, size_t bytes, u8 digests);
size_t nka_encode_connect(u8 *pdu, const struct nka_connect *connect);
size_t nka_response_bytes(u8 digests);
struct nka_response nka_decode_response(const u8 *pdu, size_t bytes, u8 digests);

#endif
