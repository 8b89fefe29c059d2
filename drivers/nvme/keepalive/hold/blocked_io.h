/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_BLOCKED_IO_H
#define NKA_HOLD_BLOCKED_IO_H

#include "record.h"

bool nka_kick_blocked_io(struct nka_retry_queue *queue);

#endif
