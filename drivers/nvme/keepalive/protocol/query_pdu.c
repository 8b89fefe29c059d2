// SPDX-License-Identifier: GPL-2.0
/*
 * Encodes and decodes the four NVMe/TCP protocol data units (PDUs) of one target query: the
 * Initialize Connection Request (ICReq) and Response (ICResp), a Connect command and its
 * response. query_rules.c explains what a query is for.
 *
 * Each PDU from the target has only one valid length. So a length field from the target is only
 * compared with that length, and is never used to access memory. A malformed PDU counts as no
 * answer.
 */
#include <linux/crc32poly.h>
#include <linux/kernel.h>
#include <linux/nvme-tcp.h>
#include <linux/string.h>

#include "query_pdu.h"

#define DIGEST_BYTES		4
#define QUERY_COMMAND_ID	0x5159
/* No target has this many queues, so the Connect fails even if the controller exists. */
#define NO_SUCH_QID		0xfffe
#define STATUS_CODE_MASK	0x7ff

/*
 * A Connect that fails with Connect Invalid Parameters gives the offset of the invalid field in
 * dword 0 of its completion (section 6.3). Bit 16 is set if the field is in the Connect's data,
 * and clear if the field is in the command.
 */
#define INVALID_CNTLID		(BIT(16) | offsetof(struct nvmf_connect_data, cntlid))
#define INVALID_QID		offsetof(struct nvmf_connect_command, qid)

static_assert(sizeof(struct nvme_tcp_icreq_pdu) == NKA_IC_PDU_BYTES);
static_assert(sizeof(struct nvme_tcp_icresp_pdu) == NKA_IC_PDU_BYTES);
static_assert(sizeof(struct nvme_tcp_cmd_pdu) + sizeof(struct nvmf_connect_data) +
	      2 * DIGEST_BYTES == NKA_CONNECT_PDU_BYTES);

/*
 * Compute the CRC-32C digest of @data. This avoids the kernel's crc32c(), which can be built as a
 * separate module. If that module were not loaded, insmod of nvme-keepalive would fail.
 */
static __le32 digest_of(const u8 *data, size_t bytes)
{
	u32 crc = ~0U;
	int bit;

	while (bytes--) {
		crc ^= *data++;
		for (bit = 0; bit < BITS_PER_BYTE; bit++)
			crc = crc >> 1 ^ (crc & 1 ? CRC32C_POLY_LE : 0);
	}
	return cpu_to_le32(~crc);
}

static size_t digest_bytes(u8 digests, u8 which)
{
	return digests & which ? DIGEST_BYTES : 0;
}

static void append_digest(u8 *data, size_t bytes)
{
	__le32 digest = digest_of(data, bytes);

	memcpy(data + bytes, &digest, sizeof(digest));
}

/* Whether the first @bytes of @data are followed by their correct digest. */
static bool digest_follows(const u8 *data, size_t bytes)
{
	__le32 digest = digest_of(data, bytes);

	return !memcmp(data + bytes, &digest, sizeof(digest));
}

static struct nvme_tcp_hdr pdu_header(u8 type, u8 flags, u8 header_bytes, size_t bytes)
{
	return (struct nvme_tcp_hdr) {
		.type = type,
		.flags = flags,
		.hlen = header_bytes,
		.plen = cpu_to_le32(bytes),
	};
}

/**
 * nka_encode_icreq() - build the ICReq that opens a query's connection
 * @pdu: receives NKA_IC_PDU_BYTES bytes
 * @digests: the digests to ask for: NKA_HEADER_DIGEST, NKA_DATA_DIGEST, both or 0
 *
 * Context: Any context.
 */
void nka_encode_icreq(u8 *pdu, u8 digests)
{
	struct nvme_tcp_icreq_pdu icreq = {
		.hdr = pdu_header(nvme_tcp_icreq, 0, sizeof(icreq), sizeof(icreq)),
		.pfv = cpu_to_le16(NVME_TCP_PFV_1_0),
		.digest = digests,
	};

	memcpy(pdu, &icreq, sizeof(icreq));
}

/**
 * nka_icresp_is_valid() - check the target's reply to the ICReq
 * @pdu: the bytes that were received
 * @bytes: how many bytes were received
 * @digests: the digests that the ICReq asked for
 *
 * Like nvme-tcp, this accepts only an ICResp that enables exactly @digests, and that asks for no
 * padding before the data of a PDU (CPDA is 0).
 *
 * Context: Any context.
 * Return: true if the Connect can be sent on this connection.
 */
bool nka_icresp_is_valid(const u8 *pdu, size_t bytes, u8 digests)
{
	struct nvme_tcp_icresp_pdu icresp;
	struct nvme_tcp_hdr expected = pdu_header(nvme_tcp_icresp, 0, sizeof(icresp),
						  sizeof(icresp));

	if (bytes != sizeof(icresp))
		return false;
	memcpy(&icresp, pdu, sizeof(icresp));
	return !memcmp(&icresp.hdr, &expected, sizeof(expected)) &&
	       le16_to_cpu(icresp.pfv) == NVME_TCP_PFV_1_0 && !icresp.cpda &&
	       icresp.digest == digests;
}

static void encode_connect_data(u8 *data, const struct nka_connect *connect)
{
	__le16 cntlid = cpu_to_le16(connect->cntlid);

	memset(data, 0, sizeof(struct nvmf_connect_data));
	export_uuid(data + offsetof(struct nvmf_connect_data, hostid), &connect->host_id);
	memcpy(data + offsetof(struct nvmf_connect_data, cntlid), &cntlid, sizeof(cntlid));
	strscpy(data + offsetof(struct nvmf_connect_data, subsysnqn), connect->subsystem_nqn,
		NVMF_NQN_FIELD_LEN);
	strscpy(data + offsetof(struct nvmf_connect_data, hostnqn), connect->host_nqn,
		NVMF_NQN_FIELD_LEN);
}

/**
 * nka_encode_connect() - build the Connect that asks whether a controller exists
 * @pdu: a buffer of NKA_CONNECT_PDU_BYTES bytes
 * @connect: the controller to ask about, the host's identifiers and the digests
 *
 * Context: Any context.
 * Return: the length of the PDU, including the Connect's data and the digests.
 */
size_t nka_encode_connect(u8 *pdu, const struct nka_connect *connect)
{
	struct nvme_tcp_cmd_pdu capsule = {};
	struct nvmf_connect_command *command = &capsule.cmd.connect;
	size_t offset = sizeof(capsule) + digest_bytes(connect->digests, NKA_HEADER_DIGEST);
	size_t data_bytes = sizeof(struct nvmf_connect_data);
	size_t bytes = offset + data_bytes + digest_bytes(connect->digests, NKA_DATA_DIGEST);

	capsule.hdr = pdu_header(nvme_tcp_cmd, connect->digests, sizeof(capsule), bytes);
	capsule.hdr.pdo = offset;
	capsule.cmd.common.flags = NVME_CMD_SGL_METABUF;
	command->opcode = nvme_fabrics_command;
	command->command_id = (__force u16)cpu_to_le16(QUERY_COMMAND_ID);
	command->fctype = nvme_fabrics_type_connect;
	command->qid = cpu_to_le16(NO_SUCH_QID);
	command->sqsize = cpu_to_le16(1);
	command->dptr.sgl.length = cpu_to_le32(data_bytes);
	command->dptr.sgl.type = NVME_SGL_FMT_DATA_DESC << 4 | NVME_SGL_FMT_OFFSET;

	memcpy(pdu, &capsule, sizeof(capsule));
	if (connect->digests & NKA_HEADER_DIGEST)
		append_digest(pdu, sizeof(capsule));
	encode_connect_data(pdu + offset, connect);
	if (connect->digests & NKA_DATA_DIGEST)
		append_digest(pdu + offset, data_bytes);
	return bytes;
}

/**
 * nka_response_bytes() - get the length of the response to a query's Connect
 * @digests: the digests that the connection uses
 *
 * Context: Any context.
 * Return: the only valid length of that PDU.
 */
size_t nka_response_bytes(u8 digests)
{
	return sizeof(struct nvme_tcp_rsp_pdu) + digest_bytes(digests, NKA_HEADER_DIGEST);
}

static enum nka_answer answer_of(u16 status, u32 dw0)
{
	if (status == NVME_SC_SUCCESS)
		return NKA_ANSWER_ACCEPTED;
	if (status == NVME_SC_QID_INVALID)
		return NKA_ANSWER_EXISTS_SPDK;
	if (status == NVME_SC_CONNECT_INVALID_PARAM && dw0 == INVALID_CNTLID)
		return NKA_ANSWER_GONE;
	if (status == NVME_SC_CONNECT_INVALID_PARAM && dw0 == INVALID_QID)
		return NKA_ANSWER_EXISTS;
	return NKA_ANSWER_OTHER;
}

/**
 * nka_decode_response() - decode the target's response to a query's Connect
 * @pdu: the bytes that were received after the Connect; they are not trusted
 * @bytes: how many bytes were received, which may be 0
 * @digests: the digests that the connection uses
 *
 * Context: Any context.
 * Return: the response. Its answer is %NKA_ANSWER_NONE if the length, the header, the command ID
 * or the digest is wrong.
 */
struct nka_response nka_decode_response(const u8 *pdu, size_t bytes, u8 digests)
{
	struct nka_response response = { NKA_ANSWER_NONE };
	struct nvme_tcp_rsp_pdu capsule;
	struct nvme_tcp_hdr expected = pdu_header(nvme_tcp_rsp, digests & NKA_HEADER_DIGEST,
						  sizeof(capsule), bytes);

	if (bytes != nka_response_bytes(digests))
		return response;
	memcpy(&capsule, pdu, sizeof(capsule));
	if (memcmp(&capsule.hdr, &expected, sizeof(expected)) ||
	    le16_to_cpu((__force __le16)capsule.cqe.command_id) != QUERY_COMMAND_ID)
		return response;
	if (digests & NKA_HEADER_DIGEST && !digest_follows(pdu, sizeof(capsule)))
		return response;

	response.status = le16_to_cpu(capsule.cqe.status) >> 1 & STATUS_CODE_MASK;
	response.dw0 = le32_to_cpu(capsule.cqe.result.u32);
	response.answer = answer_of(response.status, response.dw0);
	return response;
}
