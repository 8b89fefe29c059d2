/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_CLASSIFY_H
#define NKA_HOLD_CLASSIFY_H

#include <linux/types.h>

#include "protocol/retry_class.h"

struct bio;
struct nka_shadow;
struct request;

/* Consecutive sectors of a namespace. A @count of 0 means none. */
struct nka_sectors {
	sector_t start;
	sector_t count;
	bool guessed;		/* the command does not say which, so these are all of them */
};

/* Any context */
enum nka_retry_class nka_request_class(struct nka_shadow *shadow, struct request *rq);
struct nka_sectors nka_request_sectors(struct request *rq);
struct nka_sectors nka_bio_sectors(struct bio *bio);
struct nka_sectors nka_bios_sectors_at_risk(struct bio *first, struct bio *last);

#endif
