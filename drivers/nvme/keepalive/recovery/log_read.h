/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of log_read.c, which reads a source's log pages. */
#ifndef NKA_RECOVERY_LOG_READ_H
#define NKA_RECOVERY_LOG_READ_H

#include "source.h"

void nka_log_request_read(struct nka_assoc *source, enum nka_log_id id);
ktime_t nka_logs_run(struct nka_ctrl *ctrl, ktime_t now);
bool nka_logs_have_pages(struct nka_assoc *source, ktime_t now);

void nka_logs_process_pages(struct nka_assoc *source);

#endif
