/* SPDX-License-Identifier: GPL-2.0 */
/* Access to a namespace's struct nvme_ns_head and its multipath device. See ns_head.c. */
#ifndef NKA_HOLD_NS_HEAD_H
#define NKA_HOLD_NS_HEAD_H

#include <linux/types.h>

struct bio;
struct bio_list;
struct gendisk;
struct nvme_ns;
struct nvme_ns_head;
struct request;

/* These functions run in any context. */
bool nka_disk_is_head(struct gendisk *disk);
struct nvme_ns_head *nka_disk_enter(struct gendisk *disk);
void nka_disk_exit(struct gendisk *disk);
struct gendisk *nka_head_disk(struct request *rq);
bool nka_ana_accessible(struct nvme_ns *ns);
bool nka_ana_optimized(struct nvme_ns *ns);
void nka_ana_reread(struct nvme_ns *ns);
void nka_head_requeue(struct request *rq, struct bio_list *bios);

/*
 * The caller of these functions got @head from nka_disk_enter(), and has not yet called
 * nka_disk_exit().
 */
void nka_head_visit_paths(struct nvme_ns_head *head, void (*fn)(struct nvme_ns *, void *),
			  void *data);
void nka_head_take_queued(struct nvme_ns_head *head, bool (*wanted)(struct bio *, void *),
			  void *data, struct bio_list *bios);
void nka_head_kick_blocked_io(struct nvme_ns_head *head);

#endif
