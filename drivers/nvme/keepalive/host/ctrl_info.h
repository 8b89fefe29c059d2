/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_CTRL_INFO_H
#define NKA_HOST_CTRL_INFO_H

#include <linux/hrtimer.h>

#include "protocol/assoc_state.h"
#include "protocol/query_pdu.h"

struct nka_link;

/* Any context. The texts last as long as the link. */
enum nka_loss nka_link_loss(struct nka_link *link);
bool nka_link_teardown_begun(struct nka_link *link);
const char *nka_link_subsystem_nqn(struct nka_link *link);
const char *nka_link_host_nqn(struct nka_link *link);
const char *nka_link_connect_nqn(struct nka_link *link);
const uuid_t *nka_link_host_id(struct nka_link *link);
u8 nka_link_digests(struct nka_link *link);
const char *nka_link_transport(struct nka_link *link);
bool nka_link_live_unseen(struct nka_link *link);
bool nka_link_carries_data(struct nka_link *link);
bool nka_link_is_discovery(struct nka_link *link);
u32 nka_link_kato_ms(struct nka_link *link);
bool nka_link_can_time_out(struct nka_link *link);
u16 nka_link_cntlid(struct nka_link *link);
u16 nka_link_kas(struct nka_link *link);
bool nka_link_tbkas(struct nka_link *link);

void nka_hrtimer_setup(struct hrtimer *timer, enum hrtimer_restart (*expired)(struct hrtimer *));

#endif
