// SPDX-License-Identifier: GPL-2.0
/*
 * Sends Keep Alive commands in place of nvme-core, and declares a loss if a Keep Alive times out.
 */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "host/traffic.h"
#include "send.h"

/**
 * DOC: Sending Keep Alives
 *
 * A controller ends an association if its Keep Alive timer expires. The host asks for a Keep
 * Alive Timeout (KATO), and the controller turns that into the timeout that it really uses, the
 * Keep Alive Timeout Total (KATT). The host has two modes. In command based mode (section
 * 3.9.3.2) it sends a Keep Alive every KATT/2. In traffic based mode (section 3.9.4.2) it checks
 * every KATT/4, and skips the Keep Alive if another command was both submitted and completed
 * since the last check. In both modes, a Keep Alive that has no answer after KATT is a timeout.
 *
 * protocol/send_timer.c implements those rules. This file connects them to a real controller.
 * Each time that the controller's work item runs, nka_keepalive_run() does the following:
 *
 * 1. It silences nvme-core's own Keep Alive work if enable is 1 and the module is not detaching,
 *    and otherwise hands keep-alive back to nvme-core.
 * 2. It configures the send timer from the settings and from what is known of KATT. Until the
 *    controller has reported a plausible KATT, the period is computed from the shortest value
 *    that KATT may have, and the timeout from the longest. With detect=kato, both values are
 *    limited to KATO.
 * 3. It runs the send timer, and sends a Keep Alive, skips the Keep Alive, or declares the
 *    association lost.
 *
 * keep_alive_done() handles the answer. A timeout is normally detected by the send timer, not by
 * the block layer, because the request's block layer timeout is BACKSTOP_MS longer than KATT.
 *
 * Everything in this file runs under nka_lock.
 */

/*
 * A Keep Alive's block layer timeout is this much longer than KATT, so the module's send timer
 * normally detects a timeout first. The block layer's timeout matters if the send timer is turned
 * off with the command in flight, as when keep-alive is handed back to nvme-core.
 */
#define BACKSTOP_MS	1000
/*
 * The value of nka_keepalive.since when nvme-core has been sending the Keep Alives. The time of
 * nvme-core's last Keep Alive is unknown, so this value makes the module's first Keep Alive due
 * at once.
 */
#define LONG_AGO	(KTIME_MIN / 2)

/**
 * nka_keepalive_opened() - initialize the Keep Alive state of a new association
 * @assoc: the new association
 * @adopted: true if the association was already running when the module found it
 *
 * Context: The caller holds nka_lock.
 */
void nka_keepalive_opened(struct nka_assoc *assoc, bool adopted)
{
	lockdep_assert_held(&nka_lock);
	/*
	 * Count the first period from the Connect, not from when the controller is enabled. Some
	 * controllers start their timer at the Connect, and authentication can take a long time
	 * between the Connect and the enabling.
	 */
	assoc->keepalive.since = adopted ? LONG_AGO : ktime_get();
}

/* Note that a successful Set Features for KATO has just restarted the controller's timer. */
void nka_keepalive_restarted(struct nka_assoc *assoc)
{
	assoc->keepalive.since = ktime_get();
}

/**
 * nka_ctrl_tbkas() - test whether a controller supports traffic based keep-alive
 * @ctrl: the controller, which must not have been removed
 *
 * Context: The caller holds nka_lock.
 * Return: the TBKAS bit from the Identify Controller that the module has sent on the newest
 * association. If the module has no valid answer to that command, the bit that nvme-core last
 * read.
 */
bool nka_ctrl_tbkas(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (ctrl->assoc && ctrl->assoc->params.identified)
		return ctrl->assoc->params.id_ctrl.tbkas;
	return nka_shadow_tbkas(ctrl->shadow);
}

/**
 * nka_active_mode() - work out which keep-alive mode the host uses for a controller
 * @ctrl: the controller, which must not have been removed
 *
 * Context: The caller holds nka_lock.
 * Return: NKA_MODE_COMMAND or NKA_MODE_TRAFFIC.
 */
enum nka_mode nka_active_mode(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	/*
	 * Until Identify has shown whether the controller is traffic based, use command based
	 * mode, which works with either kind of controller (section 3.9.3.2).
	 */
	if (nka_assoc_usable(ctrl->assoc) && !ctrl->assoc->params.identified)
		return NKA_MODE_COMMAND;
	if (ctrl->settings[NKA_SETTING_MODE] != NKA_MODE_COMMAND && nka_ctrl_tbkas(ctrl))
		return NKA_MODE_TRAFFIC;
	return NKA_MODE_COMMAND;
}

/*
 * Return true if the send timer should use the shorter of KATO and KATT. That is the case with
 * detect=kato.
 *
 * It is also always the case for a discovery controller, for two reasons. First, a discovery
 * controller has no writes that a recovery wait could stall, so an early timeout costs little.
 * Second, its KATT can be minutes longer than the KATO that nvme-core chooses for it; see
 * core_chosen_kato_ms().
 */
static bool times_out_by_kato(struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_DETECT] == NKA_DETECT_KATO ||
	       nka_shadow_is_discovery(ctrl->shadow);
}

/*
 * When a discovery controller with KATO 0 reconnects, nvme_start_ctrl() stores a default KATO in
 * nvme-core's ctrl->kato, but does not send that KATO to the controller. Return that default KATO
 * in milliseconds. Return 0 if ctrl->kato is 0, or if the controller has been given a KATO, by a
 * Connect with a nonzero KATO or by a Set Features.
 */
static u32 core_chosen_kato_ms(const struct nka_assoc *assoc)
{
	if (assoc->params.katt.asked_ms || assoc->params.kato_set_at)
		return 0;
	return nka_shadow_kato_ms(assoc->ctrl->shadow);
}

/* Return the name of the timeout that the send timer is using, for the kernel log. */
static const char *timeout_name(const struct nka_assoc *assoc)
{
	u32 katt_ms = nka_katt_ms(&assoc->params.katt) ?: U32_MAX;
	bool capped = times_out_by_kato(assoc->ctrl) &&
		      assoc->keepalive.timer.config.katt_ms < katt_ms;

	return capped ? "KATO" : "KATT";
}

static void update_max_stat(struct nka_ctrl *ctrl, enum nka_stat stat, u64 value)
{
	ctrl->stats[stat] = max(ctrl->stats[stat], value);
}

static void process_keep_alive_status(struct nka_assoc *assoc, int status, s64 round_trip_us,
				      ktime_t now)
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

static void keep_alive_done(struct nka_assoc *assoc, struct nka_admin_cmd *cmd, int status, u32 dw0)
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
	update_max_stat(ctrl, NKA_STAT_RTT_MAX_US, round_trip_us);
	if (timer->state != NKA_TIMER_AWAITING)
		return;

	process_keep_alive_status(assoc, status, round_trip_us, now);
	nka_traffic_open_window(ctrl->shadow, now);
}

static void queue_keep_alive(struct nka_assoc *assoc, ktime_t now)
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
	command = nka_admin_cmd_queue(cmd, nvme_admin_keep_alive, keep_alive_done, now);
	command->timeout_ms = min_t(u64, (u64)katt_ms + BACKSTOP_MS, NKA_NO_TIMEOUT);
	/*
	 * While KATT is unconfirmed, the send timer may still extend this command's deadline. A
	 * block layer timeout cannot be extended after submission, so send the command without a
	 * block layer timeout.
	 */
	if (assoc->keepalive.timer.sent_unconfirmed)
		command->timeout_ms = NKA_NO_TIMEOUT;

	trace_nvme_keepalive_send(ctrl->instance, katt_ms, late_us);
	update_max_stat(ctrl, NKA_STAT_LATENESS_MAX_US, late_us);
	if (late_us / USEC_PER_MSEC > katt_ms / 4)
		nka_warn(ctrl, "the host sent a Keep Alive %lld ms late (%s %u ms)",
			 late_us / USEC_PER_MSEC, timeout_name(assoc), katt_ms);
}

static void keep_alive_timed_out(struct nka_assoc *assoc, bool was_sent, ktime_t now)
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

static void take_over_or_hand_back(struct nka_ctrl *ctrl)
{
	if (!ctrl->assoc)
		return;
	if (nka_ctrl_in_charge(ctrl)) {
		nka_take_over(ctrl->shadow);
		return;
	}
	ctrl->assoc->keepalive.since = LONG_AGO;
	/*
	 * Do not hand keep-alive back to nvme-core while the module's own Keep Alive is in
	 * flight. That command occupies a reserved tag. nvme_keep_alive_work() needs a reserved
	 * tag too, and resets the controller if no such tag is free.
	 */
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
	u32 core_kato_ms = core_chosen_kato_ms(assoc);

	if (times_out_by_kato(assoc->ctrl)) {
		config.send_ms = nka_katt_capped_ms(katt, config.send_ms);
		config.katt_ms = nka_katt_capped_ms(katt, config.katt_ms);
	}
	if (sends && core_kato_ms) {
		config.send_ms = min_not_zero(config.send_ms, core_kato_ms);
		config.katt_ms = min_not_zero(config.katt_ms, core_kato_ms);
	}
	return config;
}

static void configure_send_timer(struct nka_assoc *assoc, ktime_t now)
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
	} else if (config.send_ms != timer->config.send_ms ||
		   config.katt_ms != timer->config.katt_ms ||
		   config.traffic_based != timer->config.traffic_based) {
		nka_timer_retune(timer, config, now);
	} else {
		timer->config.guessed = config.guessed;
		return;
	}
	trace_nvme_keepalive_timer(assoc->ctrl->instance, config.katt_ms, config.traffic_based);
}

/*
 * A Keep Alive that was sent while KATT was unconfirmed has no block layer timeout. If the send
 * timer is turned off while that command is in flight, nothing else would ever time the command
 * out. So this function declares the association lost once the command has been in flight for
 * KATT plus BACKSTOP_MS.
 *
 * Return the command's deadline if that is still to come, and otherwise KTIME_MAX.
 */
static ktime_t time_out_leftover_keep_alive(struct nka_assoc *assoc, ktime_t now)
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

/**
 * nka_keepalive_run() - send a Keep Alive or declare a timeout, if either is due
 * @ctrl: the controller
 * @now: the current time
 *
 * This function also takes keep-alive over from nvme-core or hands it back, as the settings
 * require.
 *
 * Context: The caller holds nka_lock.
 * Return: when to call this function again, or KTIME_MAX if only an event can make that
 * necessary.
 */
ktime_t nka_keepalive_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc;
	bool was_sent;

	lockdep_assert_held(&nka_lock);
	take_over_or_hand_back(ctrl);
	if (!assoc)
		return KTIME_MAX;
	configure_send_timer(assoc, now);
	if (assoc->keepalive.timer.state == NKA_TIMER_OFF)
		return time_out_leftover_keep_alive(assoc, now);

	was_sent = assoc->keepalive.timer.state == NKA_TIMER_AWAITING;
	switch (nka_timer_run(&assoc->keepalive.timer, nka_traffic_in_window(ctrl->shadow), now)) {
	case NKA_TIMER_SEND:
		queue_keep_alive(assoc, now);
		break;
	case NKA_TIMER_SKIP:
		ctrl->stats[NKA_STAT_SKIPPED]++;
		trace_nvme_keepalive_skip(ctrl->instance, assoc->id);
		nka_traffic_open_window(ctrl->shadow, now);
		break;
	case NKA_TIMER_TIMEOUT:
		keep_alive_timed_out(assoc, was_sent, now);
		break;
	case NKA_TIMER_NOTHING:
		break;
	}
	return nka_timer_next(&assoc->keepalive.timer);
}
