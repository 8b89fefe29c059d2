/* SPDX-License-Identifier: GPL-2.0 */
/* The NVMe/TCP protocol data units (PDUs) of a target query, and the answers that they can give. */
#ifndef NKA_PROTOCOL_QUERY_PDU_H
#define NKA_PROTOCOL_QUERY_PDU_H

#include <linux/bits.h>
#include <linux/types.h>
#include <linux/uuid.h>

/* Digest bits. They are the same in the DGST field of ICReq and ICResp, and in a PDU's flags. */
#define NKA_HEADER_DIGEST	BIT(0)
#define NKA_DATA_DIGEST		BIT(1)

#define NKA_IC_PDU_BYTES	128	/* the length of an ICReq or an ICResp */
#define NKA_CONNECT_PDU_BYTES	1104	/* the length of a Connect with both digests */

/* What a target's response says about the controller that the Connect named */
enum nka_answer {
	NKA_ANSWER_NONE,	/* no connection, no response in time, or a malformed PDU */
	NKA_ANSWER_OTHER,	/* a status that says nothing about the controller */
	NKA_ANSWER_GONE,	/* Connect Invalid Parameters, at the offset of CNTLID */
	NKA_ANSWER_EXISTS,	/* Connect Invalid Parameters, at the offset of QID */
	NKA_ANSWER_EXISTS_SPDK,	/* Invalid Queue Identifier, SPDK's way to say "exists" */
	NKA_ANSWER_ACCEPTED,	/* success: the target has accepted the query's Connect */
	NKA_ANSWER_COUNT
};

/**
 * nka_answer_says_nothing() - check whether a target query has got no useful answer
 * @answer: the answer
 *
 * Context: Any context.
 * Return: true if there was no valid response, or its status says nothing about the controller.
 */
static inline bool nka_answer_says_nothing(enum nka_answer answer)
{
	return answer == NKA_ANSWER_NONE || answer == NKA_ANSWER_OTHER;
}

/**
 * struct nka_response - the decoded response to a query's Connect
 * @answer: what the response says about the controller
 * @status: the status code type and status code; 0 with %NKA_ANSWER_NONE
 * @dw0: dword 0 of the completion; 0 with %NKA_ANSWER_NONE
 */
struct nka_response {
	enum nka_answer answer;
	u16 status;
	u32 dw0;
};

/**
 * struct nka_connect - the contents of a query's Connect
 * @subsystem_nqn: the NQN of the subsystem
 * @host_nqn: the NQN of the host
 * @host_id: the Host Identifier
 * @cntlid: the ID of the controller to ask about
 * @digests: the digests that the connection uses: NKA_HEADER_DIGEST, NKA_DATA_DIGEST, both or 0
 */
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
