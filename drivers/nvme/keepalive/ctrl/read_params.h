/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CTRL_READ_PARAMS_H
#define NKA_CTRL_READ_PARAMS_H

#include "protocol/backoff.h"
#include "protocol/katt.h"
#include "protocol/wire_format.h"

struct nka_assoc;
struct nka_ctrl;

enum nka_param {
	NKA_PARAM_KATT,
	NKA_PARAM_ID_CTRL,
	NKA_PARAM_COUNT
};

/**
 * struct nka_ctrl_params - what is known of one association's controller
 * @katt: its timeout; timer/set_kato.c tells it of Set Features that are in flight or lost
 * @kato_set_at: when the controller last accepted a Set Features for it
 * @read_back: Get Features has been answered since, well or badly
 * @id_ctrl: all zeroes unless @identified, and without CIU and CIRN if @cirn_repeated
 * @identified: Identify has given an answer that nothing contradicts
 * @identify_asked_at: when that Identify was queued
 * @identified_at: when it was answered, or when it joined its family if that was later
 * @like_cores_last: it had the KAS and mode that nvme-core last read, on any association
 * @cirn_repeated: that answer had the CIRN of an earlier association
 * @cqt_disputed: another answer had another CQT
 * @earlier_cirn: the last one that this controller has reported before
 * @longest_cqt_ms: of all that the family has reported
 * @core_known: nvme-core has read Identify on this association
 * @core_tbkas: the mode that it read; its KAS is in @katt
 * @backoffs: one for each fact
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
	bool like_cores_last;
	bool cirn_repeated;
	bool cqt_disputed;

	struct nka_backoff backoffs[NKA_PARAM_COUNT];
};

static inline bool nka_params_cqt_confirmed(const struct nka_ctrl_params *params)
{
	return params->identified && !params->cqt_disputed;
}

void nka_params_opened(struct nka_assoc *assoc, u32 kato_ms);
void nka_params_live(struct nka_assoc *assoc);
void nka_params_kato_accepted(struct nka_assoc *assoc, u32 kato_ms);
ktime_t nka_params_run(struct nka_ctrl *ctrl, ktime_t now);

#endif
