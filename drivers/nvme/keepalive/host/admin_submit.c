// SPDX-License-Identifier: GPL-2.0
/*
 * Submits the module's own admin commands, such as Keep Alive and Identify, on a controller's admin
 * queue. Submission never waits for memory, for a tag or for the answer.
 */
#include <linux/mempool.h>

#include "admin_submit.h"
#include "shadow.h"

#define RESERVED_MAPPINGS	8

/* The bio that attaches a command's data buffer to its request */
struct mapping {
	struct bio_vec vec;
	struct bio bio;
};

/*
 * A reserve of struct mapping, so that commands with data can be sent when memory is short. Memory
 * reclaim may be waiting for a held write, and that write may need an Identify before it can be
 * retried.
 */
static mempool_t mapping_pool;

/**
 * nka_admin_init() - create the reserve of buffer mappings
 *
 * Context: May sleep.
 * Return: 0 or -ENOMEM.
 */
int nka_admin_init(void)
{
	return mempool_init_kmalloc_pool(&mapping_pool, RESERVED_MAPPINGS, sizeof(struct mapping));
}

/**
 * nka_admin_exit() - free the reserve of buffer mappings
 *
 * Context: Process context, with none of the module's commands outstanding.
 */
void nka_admin_exit(void)
{
	mempool_exit(&mapping_pool);
}

/**
 * nka_request_status() - get a request's status, telling lost commands from unsent ones
 * @rq: an NVMe request that is completing
 *
 * The host itself sets NVME_SC_HOST_ABORTED_CMD or NVME_SC_HOST_PATH_ERROR when it fails a command,
 * whether or not the command was sent. Only a request that was sent has a deadline, so rq->deadline
 * tells the two cases apart.
 *
 * Context: Any context.
 * Return: NKA_STATUS_LOST if @rq was sent and got no answer, NKA_STATUS_REFUSED if it was never
 *	sent, and otherwise the controller's Status Code Type and Status Code (0 for success).
 */
int nka_request_status(struct request *rq)
{
	int status = nvme_req(rq)->status & NKA_STATUS_CODE_MASK;

	if (status != NVME_SC_HOST_ABORTED_CMD && status != NVME_SC_HOST_PATH_ERROR)
		return status;
	return READ_ONCE(rq->deadline) ? NKA_STATUS_LOST : NKA_STATUS_REFUSED;
}

#ifdef NKA_HAVE_END_IO_BATCH
static enum rq_end_io_ret admin_request_end_io(struct request *rq, blk_status_t error,
					       const struct io_comp_batch *batch)
#else
static enum rq_end_io_ret admin_request_end_io(struct request *rq, blk_status_t error)
#endif
{
	struct nka_admin_request *command = rq->end_io_data;
	u32 dw0 = le32_to_cpu(nvme_req(rq)->result.u32);
	bool seen = nvme_req(rq)->flags & NKA_REQ_SEEN;
	int status = nka_request_status(rq);

	/*
	 * An error without an NVMe status means that the block layer has failed the request before
	 * it reached the transport.
	 */
	if (error && !status)
		status = NKA_STATUS_REFUSED;
	/*
	 * Free the request before calling ->done(), so that the tag is available for any command
	 * that ->done() causes to be sent.
	 */
	blk_mq_free_request(rq);
	command->done(command, status, dw0, seen);
	return RQ_END_IO_NONE;
}

/**
 * nka_is_own_request() - test whether nka_admin_submit() submitted a request
 * @rq: any request
 *
 * Context: Any context.
 * Return: true if @rq carries one of the module's own admin commands.
 */
bool nka_is_own_request(struct request *rq)
{
	return rq->end_io == admin_request_end_io;
}

/**
 * nka_mark_own_request_seen() - record that the hook on nvme_complete_rq() saw a request
 * @rq: a request for which nka_is_own_request() is true
 *
 * The command's ->done() gets the mark as its "seen" argument. From that argument, ctrl/selfcheck.c
 * learns whether the hook works.
 *
 * Context: Any context.
 */
void nka_mark_own_request_seen(struct request *rq)
{
	nvme_req(rq)->flags |= NKA_REQ_SEEN;
}

/*
 * Returns true if @command has to get the admin queue's default timeout. That is so if the command
 * asks for no timeout of its own. It is also so for every command while the controller is
 * connecting on Fibre Channel (aborts_linger), where both short and endless timeouts are dangerous:
 *
 * - A short timeout could fire twice, which deadlocks the transport's timeout handler.
 * - An endless timeout could hang the connect, because nka_disconnect() aborts nothing on that
 *   transport while it is connecting.
 */
static bool needs_default_timeout(struct nka_shadow *shadow, struct nka_admin_request *command)
{
	return !command->timeout_ms || (shadow->transport->aborts_linger &&
					READ_ONCE(shadow->ctrl->state) == NVME_CTRL_CONNECTING);
}

static void free_mapping(struct bio *bio)
{
	bio_uninit(bio);
	mempool_free(container_of(bio, struct mapping, bio), &mapping_pool);
}

/*
 * Attaches @buffer to @rq with a bio from mapping_pool. blk_rq_map_kern() will not do, because in
 * Linux 7.1 it allocates from the bio pool that filesystems use. An allocation that may not sleep
 * gets no bio from that pool. An allocation that may sleep could end up waiting for the very bios
 * that the module is holding.
 */
static int map_buffer(struct request *rq, void *buffer, u32 bytes)
{
	struct mapping *mapping = mempool_alloc(&mapping_pool, GFP_NOWAIT | __GFP_NOWARN);
	int err;

	if (!mapping)
		return -ENOMEM;
	bio_init(&mapping->bio, NULL, &mapping->vec, 1, req_op(rq));
	__bio_add_page(&mapping->bio, virt_to_page(buffer), bytes, offset_in_page(buffer));
	mapping->bio.bi_end_io = free_mapping;
	err = blk_rq_append_bio(rq, &mapping->bio);
	if (err)
		free_mapping(&mapping->bio);
	return err;
}

static int alloc_and_submit_request(struct nka_shadow *shadow, struct nka_admin_request *command)
{
	blk_mq_req_flags_t flags = BLK_MQ_REQ_NOWAIT;
	struct request *rq;

	/*
	 * A Keep Alive takes a reserved tag, as nvme-core's own Keep Alive does. The module's other
	 * commands must not take a reserved tag, because the only other reserved tag is needed for
	 * Connect.
	 */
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
	rq->end_io = admin_request_end_io;
	rq->end_io_data = command;
	blk_execute_rq_nowait(rq, false);
	return 0;
}

/**
 * nka_admin_submit() - send an admin command without waiting for its answer
 * @shadow: the controller
 * @association: the number of the association that the command is meant for
 * @command: the command, which must stay valid until its ->done() is called
 *
 * Every outcome is reported through @command->done(), which may run before this function returns.
 * If @association is no longer open, nothing is sent and the status is NKA_STATUS_REFUSED.
 *
 * Context: May sleep for @shadow->lock, but waits for neither memory nor I/O.
 */
void nka_admin_submit(struct nka_shadow *shadow, u32 association, struct nka_admin_request *command)
{
	int status = NKA_STATUS_REFUSED;

	mutex_lock(&shadow->lock);
	if (shadow->association == association)
		status = alloc_and_submit_request(shadow, command);
	mutex_unlock(&shadow->lock);
	if (status)
		command->done(command, status, 0, false);
}
