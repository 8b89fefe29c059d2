/* SPDX-License-Identifier: GPL-2.0 */
/* Asks nvme-core whether a write that has no path waits or fails. See no_path.c. */
#ifndef NKA_HOLD_NO_PATH_H
#define NKA_HOLD_NO_PATH_H

#include "record.h"

/* Only queue->work calls these two functions. */
bool nka_core_fails_io(struct nka_retry_queue *queue);
void nka_core_answer_expire(struct nka_retry_queue *queue, bool even_if_unseen);

int nka_no_path_init(void);
void nka_no_path_exit(void);

#endif
