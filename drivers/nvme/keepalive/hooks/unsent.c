// SPDX-License-Identifier: GPL-2.0
/*
 * Hooks the two functions with which a transport fails a request that it has not sent. Such a
 * request need not pass through the hook on nvme_complete_rq(), and in Linux 7.1 it does not.
 *
 * An unsent command needs no recovery wait, but three kinds still concern the module: its own retry
 * of a held command, a part of a split write of which another part is held, and a Flush, which
 * native multipath would report as done.
 */
#include "hold/attempt.h"
#include "hold/flush.h"
#include "hold/hold.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/takeover.h"

/*
 * Returns true if @rq is a retry that is now held again, in which case the caller must not fail it.
 *
 * This can run twice for one request, because nvme_fail_nonready_command() calls
 * nvme_host_path_error(), and both are hooked. It runs once if the compiler has inlined that call.
 */
static bool intercept_unsent_request(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow;

	if (!ctrl->opts)
		return false;
	/*
	 * nka_request_status() takes a request without a deadline as never sent. A request that is
	 * being retried still has the deadline of its previous try, so clear it.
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
