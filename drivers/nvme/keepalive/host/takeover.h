/* SPDX-License-Identifier: GPL-2.0 */
/* Takes a controller's keep-alive over from nvme-core, and hands it back. */
#ifndef NKA_HOST_TAKEOVER_H
#define NKA_HOST_TAKEOVER_H

#include <linux/types.h>

struct nka_shadow;
struct nvme_ctrl;

/* For hooks/ */
int nka_hook_keep_alive_work(struct nvme_ctrl *ctrl);
void nka_stop_keep_alive_work(struct nka_shadow *shadow);
bool nka_taken_over(struct nka_shadow *shadow);

/* For the code that runs the module's own keep-alive */
void nka_take_over(struct nka_shadow *shadow);
void nka_hand_back(struct nka_shadow *shadow);
u32 nka_core_kato_ms(u32 kato_ms);
void nka_core_store_kato(struct nka_shadow *shadow, u32 kato_ms);

#endif
