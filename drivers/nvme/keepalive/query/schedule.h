/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of the target query, through which the rest of the module runs it. */
#ifndef NKA_QUERY_SCHEDULE_H
#define NKA_QUERY_SCHEDULE_H

#include <linux/ktime.h>

struct nka_assoc;
struct nka_ctrl;

bool nka_query_needs_creating(struct nka_assoc *assoc);
void nka_query_free(struct nka_assoc *assoc);
ktime_t nka_query_run(struct nka_assoc *assoc, ktime_t now);
bool nka_query_available(struct nka_ctrl *ctrl);

void nka_query_create(struct nka_assoc *assoc);

#endif
