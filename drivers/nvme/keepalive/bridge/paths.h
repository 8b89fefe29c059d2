/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_PATHS_H
#define NKA_BRIDGE_PATHS_H

#include <linux/types.h>

struct bio_list;
struct block_device;
struct gendisk;
struct nvme_ctrl;
struct request;

/* Where a bio would go if it were submitted now. Of several paths, the last listed counts. */
enum nka_reach {
	NKA_REACH_GONE,		/* the namespace has been removed */
	NKA_REACH_GIVEN_UP,	/* fast_io_fail_tmo has run out */
	NKA_REACH_AWAY,		/* a path may come back */
	NKA_REACH_READY,
	NKA_REACH_UNCHECKED,	/* a live path is yet to show that it has the same namespace */
	NKA_REACH_FROZEN,	/* there is no telling just now */
};

/* Any context. The caller has a reference to the disk, or has the request. */
enum nka_reach nka_disk_reach(struct gendisk *disk);
bool nka_path_is_draining(struct request *rq);
void nka_fail_fast_restart(struct nvme_ctrl *ctrl);

struct block_device *nka_head_get_ready_path(struct gendisk *disk);
struct gendisk *nka_head_disk(struct request *rq);
void nka_head_requeue(struct request *rq, struct bio_list *bios);
void nka_head_take_fail_fast(struct gendisk *disk, const struct bio_list *lost,
			     struct bio_list *bios);
bool nka_head_unstick(struct request *rq);

/* May sleep. */
enum nka_reach nka_request_reach(struct request *rq);

#endif
