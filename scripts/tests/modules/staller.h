/* SPDX-License-Identifier: GPL-2.0 */
/* nvme-core exports this function, but the generated header does not declare it. */
blk_status_t nvme_setup_cmd(struct nvme_ns *ns, struct request *req);
