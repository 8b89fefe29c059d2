/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of log_entries.c, which turns the entries of a log page into proofs. */
#ifndef NKA_RECOVERY_LOG_ENTRIES_H
#define NKA_RECOVERY_LOG_ENTRIES_H

#include "source.h"

void nka_log_entries_opened(struct nka_assoc *source, bool adopted);
bool nka_log_read_failed(struct nka_source_log *log);

bool nka_log_process_page(struct nka_assoc *source, enum nka_log_id id,
			  struct nka_log_read *reading, ktime_t asked_at);

#endif
