/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A controller's counters. This list is included several times, each time with another
 * definition of NKA_STAT(), so it has no include guard.
 *
 * NKA_STAT(constant, name) gives an index into nka_ctrl.stats, and the sysfs file stats/<name>.
 * Documentation/ABI says what each file counts.
 */
NKA_STAT(NKA_STAT_SENT, "sent")
NKA_STAT(NKA_STAT_SKIPPED, "skipped")
NKA_STAT(NKA_STAT_FAILED, "failed")
NKA_STAT(NKA_STAT_TIMEOUTS, "timeouts")
NKA_STAT(NKA_STAT_RTT_LAST_US, "rtt_last_us")
NKA_STAT(NKA_STAT_RTT_MAX_US, "rtt_max_us")
NKA_STAT(NKA_STAT_LATENESS_MAX_US, "lateness_max_us")
NKA_STAT(NKA_STAT_COMMANDS_HELD, "commands_held")
NKA_STAT(NKA_STAT_CCR_SENT, "ccr_sent")
NKA_STAT(NKA_STAT_QUERIES, "queries")
NKA_STAT(NKA_STAT_QUERIES_UNANSWERED, "queries_unanswered")
