// SPDX-License-Identifier: GPL-2.0
/* Runs the send timer of the newest association. */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "host/traffic.h"
#include "send.h"

/* The block layer's own timeout takes over if keep-alive is handed back in mid-flight. */
#define BACKSTOP_MS	1000
/* When the last Keep Alive was somebody else's */
#define LONG_AGO	(KTIME_MIN / 2)

void nka_keepalive_opened(struct nka_assoc *assoc, bool adopted)
{
	/* Some controllers count from Connect, however long authentication takes. */
	assoc->keepalive.since = adopted ? LONG_AGO : ktime_get();
}

/* By a Set Features that succeeded. */
void nka_keepalive_restarted(struct nka_assoc *assoc)
{
	assoc->keepalive.since = ktime_get();
}

bool nka_ctrl_tbkas(struct nka_ctrl *ctrl)
{
	if (ctrl->assoc && ctrl->assoc->params.identified)
		return ctrl->assoc->params.id_ctrl.tbkas;
	return nka_shadow_tbkas(ctrl->shadow);
}

enum nka_mode nka_active_mode(struct nka_ctrl *ctrl)
{
	/* Section 3.9.3.2: command based suits either kind of controller. */
	if (nka_assoc_usable(ctrl->assoc) && !ctrl->assoc->params.identified)
		return NKA_MODE_COMMAND;
	if (ctrl->settings[NKA_SETTING_MODE] != NKA_MODE_COMMAND && nka_ctrl_tbkas(ctrl))
		return NKA_MODE_TRAFFIC;
	return NKA_MODE_COMMAND;
}

/*
 * A discovery controller has no write that could stall, so an early timeout costs little. Its
 * KATT can also be minutes longer than the KATO that nvme-core has chosen since the Connect.
 */
static bool detects_by_kato(struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_DETECT] == NKA_DETECT_KATO ||
	       nka_shadow_is_discovery(ctrl->shadow);
}

/* The KATO that nvme-core has chosen after a Connect without KATO, or 0. */
static u32 untold_kato_ms(const struct nka_assoc *assoc)
{
	if (assoc->params.katt.asked_ms || assoc->params.kato_set_at)
		return 0;
	return nka_shadow_kato_ms(assoc->ctrl->shadow);
}

/* The one that the timer goes by, for the log. */
static const char *timeout_name(const struct nka_assoc *assoc)
{
	u32 katt_ms = nka_katt_ms(&assoc->params.katt) ?: U32_MAX;
	bool capped = detects_by_kato(assoc->ctrl) && assoc->keepalive.timer.config.katt_ms < katt_ms;

	return capped ? "KATO" : "KATT";
}

static void record_worst(struct nka_ctrl *ctrl, enum nka_stat stat, u64 value)
{
	ctrl->stats[stat] = max(ctrl->stats[stat], value);
}

static void judge_reply(struct nka_assoc *assoc, int status, s64 round_trip_us, ktime_t now)
{
	struct nka_timer *timer = &assoc->keepalive.timer;
	s64 period_ns = nka_timer_period_ns(timer->config.katt_ms, timer->config.traffic_based);
	bool was_failing = nka_timer_failing(timer);
	struct nka_ctrl *ctrl = assoc->ctrl;

	nka_timer_answered(timer, !status, now);
	if (status) {
		ctrl->stats[NKA_STAT_FAILED]++;
		if (!was_failing && nka_assoc_usable(assoc))
			nka_warn(ctrl, "Keep Alive failed with %s (status 0x%03x); %s",
				 nka_status_str(status), status,
				 timer->retrying ? "retrying" : "going on at the normal period");
	} else if (was_failing) {
		nka_warn(ctrl, "Keep Alives succeed again");
	} else if (round_trip_us * NSEC_PER_USEC > period_ns) {
		nka_warn(ctrl, "slow reply: a Keep Alive took %lld ms (%s %u ms)",
			 round_trip_us / USEC_PER_MSEC, timeout_name(assoc), timer->config.katt_ms);
	}
}

static void replied(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_timer *timer = &assoc->keepalive.timer;
	struct nka_ctrl *ctrl = assoc->ctrl;
	ktime_t now = ktime_get();
	s64 round_trip_us = ktime_us_delta(now, cmd->since);

	trace_nvme_keepalive_reply(ctrl->instance, status, round_trip_us);
	if (status == NKA_STATUS_NO_MEMORY) {
		ctrl->stats[NKA_STAT_FAILED]++;
		nka_warn(ctrl, "no free request for a Keep Alive; retrying");
		nka_timer_not_sent(timer);
	}
	if (status >= 0 || status == NKA_STATUS_LOST)
		ctrl->stats[NKA_STAT_SENT]++;
	if (status < 0)
		return;

	ctrl->stats[NKA_STAT_RTT_LAST_US] = round_trip_us;
	record_worst(ctrl, NKA_STAT_RTT_MAX_US, round_trip_us);
	if (timer->state != NKA_TIMER_AWAITING)
		return;

	judge_reply(assoc, status, round_trip_us, now);
	nka_traffic_open_window(ctrl->shadow, now);
}

static void send(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_admin_cmd *cmd = nka_admin_cmd_get(assoc, NKA_CMD_KEEPALIVE, now);
	s64 late_us = ktime_us_delta(now, assoc->keepalive.timer.due);
	u32 katt_ms = assoc->keepalive.timer.config.katt_ms;
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_admin_request *command;

	if (!cmd) {
		nka_timer_not_sent(&assoc->keepalive.timer);
		return;
	}
	command = nka_admin_cmd_queue(cmd, nvme_admin_keep_alive, replied, now);
	command->timeout_ms = min_t(u64, (u64)katt_ms + BACKSTOP_MS, NKA_NO_TIMEOUT);
	/* Its deadline may yet move, and the block layer's cannot. */
	if (assoc->keepalive.timer.sent_on_a_guess)
		command->timeout_ms = NKA_NO_TIMEOUT;

	trace_nvme_keepalive_send(ctrl->instance, katt_ms, late_us);
	record_worst(ctrl, NKA_STAT_LATENESS_MAX_US, late_us);
	if (late_us / USEC_PER_MSEC > katt_ms / 4)
		nka_warn(ctrl, "the host sent a Keep Alive %lld ms late (%s %u ms)",
			 late_us / USEC_PER_MSEC, timeout_name(assoc), katt_ms);
}

static void timed_out(struct nka_assoc *assoc, bool was_sent, ktime_t now)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	const char *mode = nka_setting_str(NKA_SETTING_MODE, nka_active_mode(ctrl));
	s64 heard_ms = max(ktime_ms_delta(now, nka_traffic_last_heard(ctrl->shadow)), 0LL);
	const struct nka_timer *timer = &assoc->keepalive.timer;
	s64 late_ms = ktime_ms_delta(timer->sent, timer->due);
	char sending[64];

	if (!nka_shadow_can_time_out(ctrl->shadow)) {
		nka_warn(ctrl, "no answer within KATT, but this transport has no timeouts; still waiting");
		nka_ctrl_kick(ctrl);
		return;
	}

	trace_nvme_keepalive_timeout(ctrl->instance, timer->config.katt_ms,
				     ktime_us_delta(now, timer->deadline));
	ctrl->stats[NKA_STAT_TIMEOUTS]++;

	if (!was_sent)
		snprintf(sending, sizeof(sending), "due %lld ms ago, the host could not send it",
			 ktime_ms_delta(now, timer->due));
	else if (late_ms)
		snprintf(sending, sizeof(sending), "sent %lld ms ago, %lld ms late",
			 ktime_ms_delta(now, timer->sent), late_ms);
	else
		snprintf(sending, sizeof(sending), "sent %lld ms ago, on time",
			 ktime_ms_delta(now, timer->sent));
	nka_printk(ctrl, KERN_ERR,
		"timeout (%s mode, %s %u ms): Keep Alive %s; controller last heard %lld ms ago; disconnecting",
		mode, timeout_name(assoc), timer->config.katt_ms, sending, heard_ms);
	nka_uevent(ctrl, "NVME_KEEPALIVE=timeout NVME_KEEPALIVE_MODE=%s NVME_KEEPALIVE_KATT_MS=%u",
		   mode, nka_katt_ms(&assoc->params.katt));
	nka_assoc_lose(assoc, NKA_LOSS_KEEPALIVE, true);
}

static void settle_who_sends(struct nka_ctrl *ctrl)
{
	if (!ctrl->assoc)
		return;
	if (nka_ctrl_in_charge(ctrl)) {
		nka_take_over(ctrl->shadow);
		return;
	}
	ctrl->assoc->keepalive.since = LONG_AGO;
	/* Not while ours is in flight: nvme-core resets if it finds no reserved tag. */
	if (!ctrl->admin_cmds[NKA_CMD_KEEPALIVE].busy)
		nka_hand_back(ctrl->shadow);
}

static struct nka_timer_config timer_config_for(struct nka_assoc *assoc)
{
	const struct nka_katt *katt = &assoc->params.katt;
	bool sends = nka_assoc_usable(assoc) && !nka_ctrl_withholds(assoc->ctrl);
	struct nka_timer_config config = {
		.send_ms = nka_katt_shortest_ms(katt),
		.katt_ms = sends ? nka_katt_ms(katt) : 0,
		.traffic_based = nka_active_mode(assoc->ctrl) == NKA_MODE_TRAFFIC,
		.guessed = !nka_katt_confirmed(katt),
	};
	u32 untold_ms = untold_kato_ms(assoc);

	if (detects_by_kato(assoc->ctrl)) {
		config.send_ms = nka_katt_capped_ms(katt, config.send_ms);
		config.katt_ms = nka_katt_capped_ms(katt, config.katt_ms);
	}
	if (sends && untold_ms) {
		config.send_ms = min_not_zero(config.send_ms, untold_ms);
		config.katt_ms = min_not_zero(config.katt_ms, untold_ms);
	}
	return config;
}

static void tune(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_timer *timer = &assoc->keepalive.timer;
	struct nka_timer_config config = timer_config_for(assoc);

	if (!config.katt_ms) {
		if (timer->state == NKA_TIMER_OFF)
			return;
		nka_timer_disable(timer);
	} else if (timer->state == NKA_TIMER_OFF) {
		nka_timer_enable(timer, config, assoc->keepalive.since, now);
		nka_traffic_open_window(assoc->ctrl->shadow, now);
	} else if (config.send_ms != timer->config.send_ms || config.katt_ms != timer->config.katt_ms ||
		   config.traffic_based != timer->config.traffic_based) {
		nka_timer_retune(timer, config, now);
	} else {
		timer->config.guessed = config.guessed;
		return;
	}
	trace_nvme_keepalive_timer(assoc->ctrl->instance, config.katt_ms, config.traffic_based);
}

/* Stands in for the block layer's timeout where the timer has left a Keep Alive without one. */
static ktime_t backstop(struct nka_assoc *assoc, ktime_t now)
{
	struct nka_admin_cmd *cmd = &assoc->ctrl->admin_cmds[NKA_CMD_KEEPALIVE];
	u64 katt_ms = nka_katt_longest_ms(&assoc->params.katt);
	ktime_t deadline = cmd->since + ms_to_ktime(katt_ms + BACKSTOP_MS);

	if (!cmd->busy || cmd->command.timeout_ms != NKA_NO_TIMEOUT ||
	    !nka_assoc_working(assoc) || !nka_shadow_can_time_out(assoc->ctrl->shadow))
		return KTIME_MAX;
	if (now < deadline)
		return deadline;
	nka_assoc_lose(assoc, NKA_LOSS_IO_TIMEOUT, true);
	return KTIME_MAX;
}

ktime_t nka_keepalive_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc;
	bool was_sent;

	settle_who_sends(ctrl);
	if (!assoc)
		return KTIME_MAX;
	tune(assoc, now);
	if (assoc->keepalive.timer.state == NKA_TIMER_OFF)
		return backstop(assoc, now);

	was_sent = assoc->keepalive.timer.state == NKA_TIMER_AWAITING;
	switch (nka_timer_run(&assoc->keepalive.timer, nka_traffic_in_window(ctrl->shadow), now)) {
	case NKA_TIMER_SEND:
		send(assoc, now);
		break;
	case NKA_TIMER_SKIP:
		ctrl->stats[NKA_STAT_SKIPPED]++;
		trace_nvme_keepalive_skip(ctrl->instance, assoc->id);
		nka_traffic_open_window(ctrl->shadow, now);
		break;
	case NKA_TIMER_TIMEOUT:
		timed_out(assoc, was_sent, now);
		break;
	case NKA_TIMER_NOTHING:
		break;
	}
	return nka_timer_next(&assoc->keepalive.timer);
}
