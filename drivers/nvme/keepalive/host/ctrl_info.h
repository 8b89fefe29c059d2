/* SPDX-License-Identifier: GPL-2.0 */
/* Accessors for a controller's state and options, which expose none of nvme-core's types. */
#ifndef NKA_HOST_CTRL_INFO_H
#define NKA_HOST_CTRL_INFO_H

#include <linux/hrtimer.h>

#include "protocol/assoc_state.h"
#include "protocol/query_pdu.h"

struct nka_shadow;

enum nka_loss nka_shadow_loss(struct nka_shadow *shadow);
bool nka_shadow_teardown_begun(struct nka_shadow *shadow);
const char *nka_shadow_subsystem_nqn(struct nka_shadow *shadow);
const char *nka_shadow_host_nqn(struct nka_shadow *shadow);
const char *nka_shadow_connect_nqn(struct nka_shadow *shadow);
const uuid_t *nka_shadow_host_id(struct nka_shadow *shadow);
u8 nka_shadow_digests(struct nka_shadow *shadow);
const char *nka_shadow_transport(struct nka_shadow *shadow);
bool nka_shadow_live_unseen(struct nka_shadow *shadow);
bool nka_shadow_carries_data(struct nka_shadow *shadow);
bool nka_shadow_is_discovery(struct nka_shadow *shadow);
u32 nka_shadow_kato_ms(struct nka_shadow *shadow);
bool nka_shadow_can_time_out(struct nka_shadow *shadow);
u16 nka_shadow_cntlid(struct nka_shadow *shadow);
u16 nka_shadow_kas(struct nka_shadow *shadow);
bool nka_shadow_tbkas(struct nka_shadow *shadow);

void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *));

#endif
