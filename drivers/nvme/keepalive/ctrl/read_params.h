/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the module knows about the controller of one association: KATT and Identify Controller
 * data.
 */
#ifndef NKA_CTRL_READ_PARAMS_H
#define NKA_CTRL_READ_PARAMS_H

#include "lock.h"
#include "protocol/backoff.h"
#include "protocol/katt.h"
#include "protocol/wire_format.h"

struct nka_assoc;
struct nka_ctrl;

/* The two things that are read from each controller: KATT, and the Identify Controller data. */
enum nka_param {
	NKA_PARAM_KATT,
	NKA_PARAM_ID_CTRL,
	NKA_PARAM_COUNT
};

/**
 * struct nka_ctrl_params - the controller parameters of one association
 * @katt: what is known of the controller's Keep Alive timeout. timer/set_kato.c also uses this
 *	field, to record a Set Features for KATO that is in flight or was never answered.
 * @kato_set_at: when the controller last accepted a Set Features for KATO, or 0 if it never has
 * @read_back: the controller has answered Get Features since @kato_set_at, even if with an error
 * @id_ctrl: the accepted Identify Controller data. It is all zeroes unless @identified is set. If
 *	@cirn_repeated is set, the CIU and CIRN have been zeroed.
 * @identified: Identify has returned data that does not contradict what nvme-core knows
 * @identify_asked_at: when the Identify that returned @id_ctrl was queued
 * @identified_at: when the Identify that returned @id_ctrl completed. If the association joined its
 *	subsystem after that, this is the time of joining.
 * @matches_core_id_ctrl: the KAS and TBKAS in @id_ctrl matched nvme-core's values at the time when
 *	@id_ctrl was accepted. nvme-core may have read its values on an earlier association.
 * @cirn_repeated: Identify returned @earlier_cirn, although each association must have a new
 *	CIRN
 * @cqt_disputed: a second answer to Identify had a different CQT from @id_ctrl
 * @earlier_cirn: the last CIRN that an earlier association of this controller reported, or 0
 * @longest_cqt_ms: the longest CQT that any association of the subsystem has reported
 * @core_known: the association has gone live, so nvme-core has read Identify on it
 * @core_tbkas: the TBKAS bit that nvme-core read. The KAS that it read is in @katt.core_kas.
 * @backoffs: for each &enum nka_param, when to send the command again
 */
struct nka_ctrl_params {
	struct nka_katt katt;
	bool read_back;
	bool core_known;
	bool core_tbkas;
	ktime_t kato_set_at;

	struct nka_id_ctrl id_ctrl;
	ktime_t identify_asked_at;
	ktime_t identified_at;
	u64 earlier_cirn;
	u16 longest_cqt_ms;
	bool identified;
	bool matches_core_id_ctrl;
	bool cirn_repeated;
	bool cqt_disputed;

	struct nka_backoff backoffs[NKA_PARAM_COUNT];
};

/**
 * nka_params_cqt_confirmed() - test whether a recovery wait can rely on the controller's CQT
 * @params: the association's controller parameters
 *
 * Context: The caller holds nka_lock.
 * Return: true if Identify data has been accepted, and no other answer has given a different
 * CQT.
 */
static inline bool nka_params_cqt_confirmed(const struct nka_ctrl_params *params)
{
	lockdep_assert_held(&nka_lock);
	return params->identified && !params->cqt_disputed;
}

void nka_params_opened(struct nka_assoc *assoc, u32 kato_ms);
void nka_params_live(struct nka_assoc *assoc);
void nka_params_kato_accepted(struct nka_assoc *assoc, u32 kato_ms);
ktime_t nka_params_run(struct nka_ctrl *ctrl, ktime_t now);

#endif
