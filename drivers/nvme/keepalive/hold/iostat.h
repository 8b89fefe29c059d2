/* SPDX-License-Identifier: GPL-2.0 */
/* Shows held bios in their disk's I/O statistics. See iostat.c. */
#ifndef NKA_HOLD_IOSTAT_H
#define NKA_HOLD_IOSTAT_H

struct bio_list;
struct gendisk;

/* Both functions run in any context. */
void nka_iostat_start(struct gendisk *disk);
void nka_iostat_end(struct gendisk *disk, const struct bio_list *bios, unsigned long held_at);

#endif
