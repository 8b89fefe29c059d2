/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOOKS_AER_H
#define NKA_HOOKS_AER_H

#include <linux/types.h>

struct nka_shadow;

/* What has become of an association's Asynchronous Event Request */
enum nka_aer {
	NKA_AER_UNTOUCHED,	/* there is one only if nvme-core wanted it */
	NKA_AER_INHERITED,	/* or an earlier load of the module did */
	NKA_AER_REQUESTED,	/* the module wanted one */
	NKA_AER_FAILED,		/* and nvme-core sends no other */
};

/* For the bridge */
void nka_aer_reset(struct nka_shadow *shadow, bool adopted);
int nka_hook_events(void);

/* For the driver, in any context, while the association is live; one call at a time for a shadow */
bool nka_aer_request(struct nka_shadow *shadow);
void nka_aer_check_for_changes(struct nka_shadow *shadow);

#endif
