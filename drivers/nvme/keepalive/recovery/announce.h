/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of announce.c, which tells the user about a recovery wait. */
#ifndef NKA_RECOVERY_ANNOUNCE_H
#define NKA_RECOVERY_ANNOUNCE_H

#include <linux/ktime.h>

struct nka_assoc;
struct nka_ctrl;

void nka_recovery_set_logged_end(struct nka_assoc *assoc, ktime_t end);
void nka_announce_wait(struct nka_assoc *assoc, unsigned int held, ktime_t now);
void nka_announce_queued_packets(struct nka_assoc *assoc);
ktime_t nka_recovery_correct_log(struct nka_assoc *assoc, ktime_t now);
void nka_announce_release(struct nka_assoc *assoc, unsigned int held, ktime_t now);
u64 nka_recovery_remaining_ms(struct nka_ctrl *ctrl);
unsigned int nka_recovery_held(struct nka_ctrl *ctrl);
void nka_recovery_announce_removal(struct nka_ctrl *ctrl);

#endif
