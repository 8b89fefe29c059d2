/* SPDX-License-Identifier: GPL-2.0 */
/* Lets the module use nvme-core's Asynchronous Event Request (AER) for fast recovery's notices. */
#ifndef NKA_HOOKS_AER_H
#define NKA_HOOKS_AER_H

#include <linux/types.h>

struct nka_shadow;

/**
 * enum nka_aer - what is known about an association's Asynchronous Event Request
 * @NKA_AER_UNTOUCHED: an AER is outstanding only if nvme-core has sent one of its own accord
 * @NKA_AER_INHERITED: the association is older than this load of the module, so an earlier load may
 *	have made nvme-core send an AER
 * @NKA_AER_REQUESTED: nka_aer_request() has made nvme-core send an AER
 * @NKA_AER_FAILED: an AER has completed with an error, after which nvme-core sends no further AER
 */
enum nka_aer {
	NKA_AER_UNTOUCHED,
	NKA_AER_INHERITED,
	NKA_AER_REQUESTED,
	NKA_AER_FAILED,
};

bool nka_aer_request(struct nka_shadow *shadow);
void nka_aer_check_for_changes(struct nka_shadow *shadow);

#endif
