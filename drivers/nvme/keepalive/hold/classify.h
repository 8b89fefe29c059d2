/* SPDX-License-Identifier: GPL-2.0 */
/* The retry class of a request, and the sectors that it can change. See classify.c. */
#ifndef NKA_HOLD_CLASSIFY_H
#define NKA_HOLD_CLASSIFY_H

#include <linux/types.h>

#include "protocol/retry_class.h"

struct bio;
struct nka_shadow;
struct request;

/**
 * struct nka_sectors - a range of 512-byte sectors in a namespace
 * @start: the first sector
 * @count: the number of sectors; 0 for an empty range
 * @guessed: the command does not say which sectors it changes, so the range is the whole namespace
 */
struct nka_sectors {
	sector_t start;
	sector_t count;
	bool guessed;
};

/* All of these functions run in any context. */
enum nka_retry_class nka_request_class(struct nka_shadow *shadow, struct request *rq);
struct nka_sectors nka_request_sectors(struct request *rq);
struct nka_sectors nka_bio_sectors(struct bio *bio);
struct nka_sectors nka_bios_sectors_at_risk(struct bio *first, struct bio *last);

#endif
