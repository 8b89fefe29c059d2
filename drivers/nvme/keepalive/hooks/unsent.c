// SPDX-License-Identifier: GPL-2.0
/*
 * Requests that a transport fails without having sent them. They need not pass
 * through nvme_complete_rq(), and in Linux 7.1 they do not.
 */
#include "hold/attempt.h"
#include "hold/flush.h"
#include "hold/hold.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/takeover.h"
#include "unsent.h"

/*
 * Runs twice for a request, unless the compiler has inlined one original in the other.
 * Returns whether the request is a retry that is now held again, and must not be failed.
 */
static bool before_refusal(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow;

	if (!ctrl->opts)
		return false;
	/* Only a request that was sent has a deadline, but a retry still has its old one. */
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

	if (!before_refusal(ctrl, rq))
		status = nvme_fail_nonready_command(ctrl, rq);
	nka_hook_leave();
	return status;
}

static blk_status_t wrap_nvme_host_path_error(struct request *rq)
{
	blk_status_t status = BLK_STS_OK;

	if (!before_refusal(nvme_req(rq)->ctrl, rq))
		status = nvme_host_path_error(rq);
	nka_hook_leave();
	return status;
}

/* A change in the type of one of these must stop the build. */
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
