/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of wait_length.c, which works out how long a timed wait lasts. */
#ifndef NKA_RECOVERY_WAIT_LENGTH_H
#define NKA_RECOVERY_WAIT_LENGTH_H

#include <linux/types.h>

struct nka_assoc;
struct nka_ctrl_params;
struct nka_wait;

const char *nka_recovery_why_unproven(const struct nka_assoc *assoc);
u32 nka_cqt_or_fallback_ms(const struct nka_ctrl_params *params, u32 fallback_ms);
u64 nka_timed_wait_ms(const struct nka_wait *wait);
u64 nka_recovery_wait_ms(const struct nka_assoc *assoc);
void nka_refresh_wait(struct nka_assoc *assoc);

#endif
