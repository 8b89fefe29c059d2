# SPDX-License-Identifier: GPL-2.0
"""The little of NVMe/TCP that the relay has to read and write."""

import struct

IC_RESPONSE, CAPSULE_COMMAND, CAPSULE_RESPONSE, H2C_DATA, C2H_DATA = 1, 4, 5, 6, 7
HEADER_DIGEST, LAST_PDU = 1, 4

FLUSH, WRITE, READ, WRITE_ZEROES = 0x00, 0x01, 0x02, 0x08
GET_LOG, IDENTIFY, SET_FEATURES, GET_FEATURES = 0x02, 0x06, 0x09, 0x0a
EVENT_REQUEST, KEEP_ALIVE, FABRICS = 0x0c, 0x18, 0x7f
PROPERTY_SET, CONNECT, PROPERTY_GET, AUTH_SEND, AUTH_RECEIVE = 0, 1, 4, 5, 6
WRITE_CACHE_FEATURE, EVENTS_FEATURE, KATO_FEATURE = 0x06, 0x0b, 0x0f
DO_NOT_RETRY = 0x4000
# A Connect for this queue is a question about the controller that it names.
QUERY_QID = 0xfffe


def number(data: bytes | bytearray, offset: int, size: int) -> int:
    return int.from_bytes(data[offset:offset + size], "little")


def take_pdu(stream: bytearray) -> bytearray | None:
    if len(stream) < 8 or len(stream) < (length := number(stream, 4, 4)):
        return None
    pdu = stream[:length]
    del stream[:length]
    return pdu


def crc32c(data: bytes) -> int:
    crc = 0xffffffff
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82f63b78 * (crc & 1)
    return crc ^ 0xffffffff


def keep_alive(cid: int, digest: bool) -> bytes:
    header = struct.pack("<BBBBI", CAPSULE_COMMAND, digest, 72, 0, 72 + 4 * digest)
    pdu = header + struct.pack("<BBH35xB24x", KEEP_ALIVE, 0x40, cid, 0x5a)
    return pdu + struct.pack("<I", crc32c(pdu)) if digest else pdu


def response(qid: int, cid: int, status: int, result: int) -> bytes:
    return struct.pack("<BBBBIQHHHH", CAPSULE_RESPONSE, 0, 24, 0, 24,
                       result, 0, qid, cid, status << 1)


def data(cid: int, payload: bytes) -> bytes:
    return struct.pack("<BBBBIHHII4x", C2H_DATA, LAST_PDU, 24, 24, 24 + len(payload),
                       cid, 0, 0, len(payload)) + payload
