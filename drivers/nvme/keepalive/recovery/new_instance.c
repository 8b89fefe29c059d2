// SPDX-License-Identifier: GPL-2.0
/* Ends a wait when a new instance has replaced the impacted controller. */
#include "ctrl/assoc.h"
#include "new_instance.h"

/*
 * Section 8.3.3. @later is known to be the later only if it was asked after the other
 * had answered, and is believed only if its Identify agrees with nvme-core's.
 */
static void end_if_replaced(struct nka_assoc *lost, struct nka_assoc *later)
{
	if (nka_needs_proof(lost) && nka_can_be_impacted(later) &&
	    (later->params.core_known || later->params.like_cores_last) &&
	    later->params.identify_asked_at > lost->params.identified_at &&
	    nka_instance_replaces(&later->params.id_ctrl.instance, &lost->params.id_ctrl.instance))
		nka_recovery_proof(lost, NKA_METHOD_NEW_INSTANCE, later->ctrl->instance);
}

void nka_compare_instances(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(assoc->member.subsys, assoc->member.cntlid); other;
	     other = nka_next_with_cntlid(other)) {
		end_if_replaced(assoc, other);
		end_if_replaced(other, assoc);
	}
}
