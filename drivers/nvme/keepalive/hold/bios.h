/* SPDX-License-Identifier: GPL-2.0 */
/* Examines requests and split bios, and takes the bios off a request. See bios.c. */
#ifndef NKA_HOLD_BIOS_H
#define NKA_HOLD_BIOS_H

#include <linux/types.h>

struct bio;
struct bio_list;
struct request;

/* All of these functions run in any context. */
bool nka_is_dm_request(struct request *rq);
bool nka_fails_fast(struct request *rq);
bool nka_bios_can_take(struct request *rq);
void nka_bios_take(struct request *rq, struct bio_list *bios);
struct bio *nka_bio_chain_root(struct bio *bio);
bool nka_bios_share_a_write(const struct bio_list *a, const struct bio_list *b);
void nka_bios_init(void);

#endif
