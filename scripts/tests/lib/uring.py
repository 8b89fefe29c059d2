# SPDX-License-Identifier: GPL-2.0
"""One NVMe admin command through io_uring, which nvme-cli cannot send."""

import ctypes
import mmap
import os
import struct

SETUP, ENTER = 425, 426
BIG_ENTRIES = 1 << 10 | 1 << 11
SQES_OFFSET = 0x10000000
URING_CMD, NVME_URING_CMD_ADMIN = 46, 0xc0484e82


def admin(device, command):
    """Returns the NVMe status."""
    syscall = ctypes.CDLL(None, use_errno=True).syscall
    parameters = ctypes.create_string_buffer(struct.pack("<8xI", BIG_ENTRIES), 120)
    ring = syscall(SETUP, 1, parameters)
    assert ring >= 0, os.strerror(ctypes.get_errno())
    sq_tail, cqes = (struct.unpack_from("<I", parameters, at)[0] for at in (44, 100))
    try:
        with (open(device, "rb") as file, mmap.mmap(ring, 4096) as rings,
              mmap.mmap(ring, 128, offset=SQES_OFFSET) as sqe):
            sqe[:120] = struct.pack("<B3xiI36x", URING_CMD, file.fileno(),
                                    NVME_URING_CMD_ADMIN) + command
            struct.pack_into("<I", rings, sq_tail, 1)
            assert syscall(ENTER, ring, 1, 1, 1, None, ctypes.c_size_t(0)) == 1
            return struct.unpack_from("<8xi", rings, cqes)[0]
    finally:
        os.close(ring)
