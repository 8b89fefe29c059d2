// SPDX-License-Identifier: GPL-2.0
/*
 * Hooks the two functions with which a transport fails a request that it has not sent. The hook on
 * nvme_complete_rq() is not enough for such a request: in Linux 7.1, the request does not pass
 * through that hook.
 *
 * An unsent command needs no recovery wait, but three kinds still concern the module:
 *
 * - The module's own retry of a held command, which has to go back to hold/attempt.c.
 * - A part of a split fail-fast write, if another part of that write is held. An error on the
 *   unsent part would fail the whole write.
 * - A Flush, which native multipath would report as done.
 */
#include "hold/attempt.h"
#include "hold/flush.h"
#include "hold/hold.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/takeover.h"

/*
 * Passes an unsent request to hold/, if the request is of one of the three kinds listed at the top
 * of this file. Returns true if @rq is the module's retry of a held request, and is now held again.
 * The caller must then not fail @rq.
 *
 * This can run twice for one request, because nvme_fail_nonready_command() calls
 * nvme_host_path_error(), and both are hooked. If the compiler has inlined that inner call, this
 * runs only once.
 */
static bool intercept_unsent_request(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow;

	if (!ctrl->opts)
		return false;
	/*
	 * Clear the deadline, which is how nka_request_status() recognises an unsent request. A
	 * request that is being retried still has the deadline from its previous sending.
	 */
	WRITE_ONCE(rq->deadline, 0);
	if (nka_record_of_attempt(rq))
		return nka_attempt_refused(rq);
	if (!nka_is_flush(rq)) {
		nka_hold_if_rest_of_write(rq);
		return false;
	}
	shadow = nka_shadow_get(ctrl);
	if (shadow && nka_taken_over(shadow))
		nka_flush_fail_over_unsent(rq);
	nka_shadow_put(shadow);
	return false;
}

static blk_status_t wrap_nvme_fail_nonready_command(struct nvme_ctrl *ctrl, struct request *rq)
{
	blk_status_t status = BLK_STS_OK;

	if (!intercept_unsent_request(ctrl, rq))
		status = nvme_fail_nonready_command(ctrl, rq);
	nka_hook_leave();
	return status;
}

static blk_status_t wrap_nvme_host_path_error(struct request *rq)
{
	blk_status_t status = BLK_STS_OK;

	if (!intercept_unsent_request(nvme_req(rq)->ctrl, rq))
		status = nvme_host_path_error(rq);
	nka_hook_leave();
	return status;
}

/* These redeclarations stop the build if a wrapper's type differs from its original's. */
static typeof(nvme_fail_nonready_command) wrap_nvme_fail_nonready_command;
static typeof(nvme_host_path_error) wrap_nvme_host_path_error;

int nka_hook_unsent(void)
{
	static const struct nka_hook hooks[] = {
		NKA_WRAP(nvme_fail_nonready_command),
		NKA_WRAP(nvme_host_path_error),
	};

	return nka_hooks_add(hooks, ARRAY_SIZE(hooks));
}
