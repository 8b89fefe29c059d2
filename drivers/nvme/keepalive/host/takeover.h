/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_TAKEOVER_H
#define NKA_HOST_TAKEOVER_H

#include <linux/types.h>

struct nka_link;
struct nvme_ctrl;

/* For the bridge */
int nka_hook_core_sender(struct nvme_ctrl *ctrl);
void nka_link_stop_core_sender(struct nka_link *link);
bool nka_link_taken_over(struct nka_link *link);

/* For the driver, in any context, one call at a time for a link */
void nka_link_take_over(struct nka_link *link);
void nka_link_hand_back(struct nka_link *link);
u32 nka_core_kato_ms(u32 kato_ms);
void nka_link_store_kato(struct nka_link *link, u32 kato_ms);

#endif
