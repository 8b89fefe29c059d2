/* SPDX-License-Identifier: GPL-2.0 */
/* Keeps held commands from leaving other I/O stuck in a multipath device. See blocked_io.c. */
#ifndef NKA_HOLD_BLOCKED_IO_H
#define NKA_HOLD_BLOCKED_IO_H

#include "record.h"

bool nka_kick_blocked_io(struct nka_retry_queue *queue);

#endif
