/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_BIOS_H
#define NKA_BRIDGE_BIOS_H

#include <linux/types.h>

struct bio_list;
struct request;

/* Any context */
bool nka_is_clone(struct request *rq);
bool nka_fails_fast(struct request *rq);
bool nka_bios_can_take(struct request *rq);
void nka_bios_take(struct request *rq, struct bio_list *bios);

#endif
