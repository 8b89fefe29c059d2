/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Every way in which a recovery wait can end. This list is included several times, each time
 * with another definition of NKA_METHOD(), so it has no include guard.
 *
 * NKA_METHOD(constant, name, proof, routine, reason) gives:
 *  - a constant of enum nka_method. Trace events record its value, so add new rows at the end;
 *  - the name in last_recovery, the kernel log, uevents and trace events;
 *  - the counter stats/recoveries_<name>;
 *  - the other fields of struct nka_method_info, which wait.h explains.
 */

/* Section 9.6.2.1, steps 2a and 2b: the whole timed wait has passed. */
NKA_METHOD(NKA_METHOD_TIMED, "timed", NKA_PROOF_NONE, false,
	   "the controller has timed out and quiesced")
/*
 * The wait has run out, but nothing shows that it was long enough. Either its length was computed
 * from an unconfirmed value, or a target query found that the target still had the controller
 * after the timed wait.
 */
NKA_METHOD(NKA_METHOD_UNPROVEN, "unproven", NKA_PROOF_NONE, false,
	   "nothing shows that the controller has stopped")
/* Section 9.6.2.1, step 2c: a Cross-Controller Reset has failed, but did begin the reset. */
NKA_METHOD(NKA_METHOD_CCR_INITIATED, "ccr_initiated", NKA_PROOF_NOTICED, false,
	   "quiesced after a Cross-Controller Reset was begun through")
/* Section 9.6.2.1, step 2d: a Lost Host Communication log page names the lost controller. */
NKA_METHOD(NKA_METHOD_LHC, "lhc", NKA_PROOF_NOTICED, false,
	   "quiesced after the loss appeared in the log of")
/* Section 9.6.2.1, step 2e: the administrator has learnt of the loss from the fabric. */
NKA_METHOD(NKA_METHOD_FABRIC, "fabric", NKA_PROOF_NOTICED, false,
	   "quiesced after confirm_loss")
/* Section 9.6.2.2: another controller has reset the lost controller. */
NKA_METHOD(NKA_METHOD_CCR, "ccr", NKA_PROOF_STOPPED, false,
	   "Cross-Controller Reset succeeded through")
/* Section 3.4.5: the host has read back from CSTS that the reset or shutdown is complete. */
NKA_METHOD(NKA_METHOD_CONFIRMED, "confirmed", NKA_PROOF_NONE, true,
	   "the controller confirmed its reset or shutdown")
/* Section 3.4.5: the completion of every held command has arrived after all. */
NKA_METHOD(NKA_METHOD_ANSWERED, "answered", NKA_PROOF_NONE, true,
	   "the controller answered them all")
/* Section 8.3.3: a later controller instance has the lost controller's CNTLID. */
NKA_METHOD(NKA_METHOD_NEW_INSTANCE, "new_instance", NKA_PROOF_STOPPED, false,
	   "its controller ID belongs to a new instance, at")
/*
 * With target_query: the target has answered that it no longer has the lost controller, or has
 * given that controller's CNTLID to a later association. See query_rules.c.
 */
NKA_METHOD(NKA_METHOD_GONE, "gone", NKA_PROOF_STOPPED, false,
	   "the target no longer has the controller, by the port of")
