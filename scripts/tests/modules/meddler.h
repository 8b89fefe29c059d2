/* SPDX-License-Identifier: GPL-2.0 */
/* The target exports this, but its header is private. */
struct nvmet_req;
void nvmet_req_complete(struct nvmet_req *req, u16 status);
