// SPDX-License-Identifier: GPL-2.0
/*
 * Ends a recovery wait when a new controller instance has replaced the impacted (lost) one.
 *
 * A subsystem has only one controller with a given controller ID (CNTLID) at a time, and each
 * instance of that controller has its own Controller Instance Random Number (CIRN). So if a later
 * association reports the impacted controller's CNTLID with another CIRN, the impacted instance has
 * stopped (section 8.3.3). Everything here runs under nka_lock.
 */
#include "ctrl/assoc.h"
#include "new_instance.h"

/*
 * Ends the wait of @impacted if @later is a newer instance of the same controller.
 *
 * Answers can be delayed, so the order in which they arrived does not show which instance is newer.
 * @later counts as newer only if its Identify Controller command was queued after the Identify of
 * @impacted had been answered.
 *
 * The Identify data of @later also has to agree with nvme-core's Identify data. If @later has gone
 * live (core_known), read_params.c has checked that. Before then, the data has to match what
 * nvme-core last read, possibly on an earlier association (matches_core_id_ctrl).
 */
static void end_if_replaced(struct nka_assoc *impacted, struct nka_assoc *later)
{
	if (nka_needs_proof(impacted) && nka_can_be_impacted(later) &&
	    (later->params.core_known || later->params.matches_core_id_ctrl) &&
	    later->params.identify_asked_at > impacted->params.identified_at &&
	    nka_instance_replaces(&later->params.id_ctrl.instance,
				  &impacted->params.id_ctrl.instance))
		nka_recovery_proof(impacted, NKA_METHOD_NEW_INSTANCE, later->ctrl->instance);
}

/*
 * Looks for an association that has the same CNTLID as @assoc but is another instance, and ends the
 * wait of the older of the two. Either may be the older, so each pair is tried both ways round.
 */
void nka_compare_instances(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(assoc->member.subsys, assoc->member.cntlid); other;
	     other = nka_next_with_cntlid(other)) {
		end_if_replaced(assoc, other);
		end_if_replaced(other, assoc);
	}
}
