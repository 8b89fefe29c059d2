// SPDX-License-Identifier: GPL-2.0
/* Submits the driver's commands. */
#include <linux/mempool.h>

#include "admin_submit.h"
#include "shadow.h"

#define RESERVED_MAPPINGS	8

struct mapping {
	struct bio_vec vec;
	struct bio bio;
};

/* A retry can depend on an Identify, and freeing memory can depend on that retry. */
static mempool_t mapping_pool;

int nka_admin_init(void)
{
	return mempool_init_kmalloc_pool(&mapping_pool, RESERVED_MAPPINGS, sizeof(struct mapping));
}

void nka_admin_exit(void)
{
	mempool_exit(&mapping_pool);
}

/* As struct nka_admin_request's done() gets it. */
int nka_request_status(struct request *rq)
{
	int status = nvme_req(rq)->status & NKA_STATUS_CODE_MASK;

	if (status != NVME_SC_HOST_ABORTED_CMD && status != NVME_SC_HOST_PATH_ERROR)
		return status;
	return READ_ONCE(rq->deadline) ? NKA_STATUS_LOST : NKA_STATUS_REFUSED;
}

#ifdef NKA_HAVE_END_IO_BATCH
static enum rq_end_io_ret command_ended(struct request *rq, blk_status_t error,
					const struct io_comp_batch *batch)
#else
static enum rq_end_io_ret command_ended(struct request *rq, blk_status_t error)
#endif
{
	struct nka_admin_request *command = rq->end_io_data;
	u32 dw0 = le32_to_cpu(nvme_req(rq)->result.u32);
	bool seen = nvme_req(rq)->flags & NKA_REQ_SEEN;
	int status = nka_request_status(rq);

	/* The block layer can fail a request that never reached the transport. */
	if (error && !status)
		status = NKA_STATUS_REFUSED;
	/* First, so that the tag is free for whatever done() leads to. */
	blk_mq_free_request(rq);
	command->done(command, status, dw0, seen);
	return RQ_END_IO_NONE;
}

bool nka_is_own_request(struct request *rq)
{
	return rq->end_io == command_ended;
}

void nka_own_request_seen(struct request *rq)
{
	nvme_req(rq)->flags |= NKA_REQ_SEEN;
}

/* While such a transport connects, a short timeout is unsafe and an endless one would hang. */
static bool needs_default_timeout(struct nka_shadow *shadow, struct nka_admin_request *command)
{
	return !command->timeout_ms || (shadow->transport->aborts_linger &&
					READ_ONCE(shadow->ctrl->state) == NVME_CTRL_CONNECTING);
}

static void unmap(struct bio *bio)
{
	bio_uninit(bio);
	mempool_free(container_of(bio, struct mapping, bio), &mapping_pool);
}

/*
 * Linux 7.1's blk_rq_map_kern() takes its bio from the filesystems' pool. Without
 * waiting it gets none, and it could wait for the very bios that are being held.
 */
static int map_buffer(struct request *rq, void *buffer, u32 bytes)
{
	struct mapping *mapping = mempool_alloc(&mapping_pool, GFP_NOWAIT | __GFP_NOWARN);
	int err;

	if (!mapping)
		return -ENOMEM;
	bio_init(&mapping->bio, NULL, &mapping->vec, 1, req_op(rq));
	__bio_add_page(&mapping->bio, virt_to_page(buffer), bytes, offset_in_page(buffer));
	mapping->bio.bi_end_io = unmap;
	err = blk_rq_append_bio(rq, &mapping->bio);
	if (err)
		unmap(&mapping->bio);
	return err;
}

static int submit(struct nka_shadow *shadow, struct nka_admin_request *command)
{
	blk_mq_req_flags_t flags = BLK_MQ_REQ_NOWAIT;
	struct request *rq;

	/* As with nvme-core's own. Any other reserved tag is for Connect. */
	if (command->sqe.common.opcode == nvme_admin_keep_alive)
		flags |= BLK_MQ_REQ_RESERVED;
	rq = blk_mq_alloc_request(shadow->ctrl->admin_q,
				  nvme_is_write(&command->sqe) ? REQ_OP_DRV_OUT : REQ_OP_DRV_IN,
				  flags);
	if (IS_ERR(rq))
		return NKA_STATUS_NO_MEMORY;
	nvme_init_request(rq, &command->sqe);
	if (command->bytes && map_buffer(rq, command->buffer, command->bytes)) {
		blk_mq_free_request(rq);
		return NKA_STATUS_NO_MEMORY;
	}

	if (!needs_default_timeout(shadow, command))
		rq->timeout = min_t(unsigned long, msecs_to_jiffies(command->timeout_ms),
				    NKA_ENDLESS_JIFFIES);
	rq->rq_flags |= RQF_QUIET;
	rq->end_io = command_ended;
	rq->end_io_data = command;
	blk_execute_rq_nowait(rq, false);
	return 0;
}

/* Waits for neither memory nor I/O. Failures, too, are reported through done(). */
void nka_admin_submit(struct nka_shadow *shadow, u32 association, struct nka_admin_request *command)
{
	int status = NKA_STATUS_REFUSED;

	mutex_lock(&shadow->lock);
	if (shadow->association == association)
		status = submit(shadow, command);
	mutex_unlock(&shadow->lock);
	if (status)
		command->done(command, status, 0, false);
}
