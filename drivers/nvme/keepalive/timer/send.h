/* SPDX-License-Identifier: GPL-2.0 */
/* Sending Keep Alives on a controller's newest association, and noticing when they time out. */
#ifndef NKA_TIMER_SEND_H
#define NKA_TIMER_SEND_H

#include "ctrl/settings.h"
#include "protocol/send_timer.h"

struct nka_assoc;
struct nka_ctrl;

/**
 * struct nka_keepalive - the Keep Alive state of one association
 * @timer: the send timer; see protocol/send_timer.c
 * @since: the earliest moment at which the controller may have last started its Keep Alive timer.
 *	When @timer is next enabled, the first period counts from this moment.
 */
struct nka_keepalive {
	struct nka_timer timer;
	ktime_t since;
};

void nka_keepalive_opened(struct nka_assoc *assoc, bool adopted);
void nka_keepalive_restarted(struct nka_assoc *assoc);
bool nka_ctrl_tbkas(struct nka_ctrl *ctrl);
enum nka_mode nka_active_mode(struct nka_ctrl *ctrl);
ktime_t nka_keepalive_run(struct nka_ctrl *ctrl, ktime_t now);

#endif
