/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_IDENTITY_H
#define NKA_BRIDGE_IDENTITY_H

#include <linux/xarray.h>

struct nka_link;
struct nvme_ns;

/**
 * struct nka_identities - which of a controller's NSIDs still name what they did
 * @doubted_ns: when they last may have changed. Until the first time, all are confirmed.
 * @confirmed: by NSID less one, when a scan last confirmed it
 * @next_scan: when the module may ask for another scan, in ticks
 * @ask_failed: by NSID less one, when sameness.c last got no answer
 * @questions: how many of its commands are outstanding
 */
struct nka_identities {
	u64 doubted_ns;
	struct xarray confirmed;
	unsigned long next_scan;
	struct xarray ask_failed;
	atomic_t questions;
};

/* Any context */
void nka_identities_doubt(struct nka_link *link);
bool nka_identity_is_confirmed(struct nvme_ns *ns);
unsigned int nka_identities_progress(void);
void nka_identities_limit_progress(void);

/* May sleep. */
void nka_identity_confirm(struct nvme_ns *ns);

#endif
