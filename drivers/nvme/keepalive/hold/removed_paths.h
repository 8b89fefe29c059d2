/* SPDX-License-Identifier: GPL-2.0 */
/* Keeps the disks of removed paths for held bios. See removed_paths.c. */
#ifndef NKA_HOLD_REMOVED_PATHS_H
#define NKA_HOLD_REMOVED_PATHS_H

struct gendisk;

/* Both functions may sleep. */
void nka_keep_removed_path(struct gendisk *disk, const struct gendisk *head_disk);
void nka_removed_paths_exit(void);

#endif
