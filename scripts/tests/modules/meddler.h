/* SPDX-License-Identifier: GPL-2.0 */
/* The NVMe target exports this function, but declares it only in a private header. */
struct nvmet_req;
void nvmet_req_complete(struct nvmet_req *req, u16 status);
