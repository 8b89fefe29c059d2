/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_SEND_TIMER_H
#define NKA_PROTOCOL_SEND_TIMER_H

#include <linux/ktime.h>

/* How soon a Keep Alive that could not be submitted is tried again. */
#define NKA_SEND_RETRY_MS	10

enum nka_timer_state {
	NKA_TIMER_OFF,
	NKA_TIMER_RUNNING,
	NKA_TIMER_BLOCKED,	/* a Keep Alive is due but could not be submitted */
	NKA_TIMER_AWAITING,	/* a Keep Alive is in flight */
};

enum nka_timer_action {
	NKA_TIMER_NOTHING,
	NKA_TIMER_SEND,
	NKA_TIMER_SKIP,
	NKA_TIMER_TIMEOUT,
};

/**
 * struct nka_timer_config - what the send timer goes by
 * @send_ms: the KATT to send by; 0 if the controller's timer is off
 * @katt_ms: the KATT to time out by
 * @traffic_based: the host's mode
 * @guessed: KATT is unconfirmed, and may turn out to be longer
 */
struct nka_timer_config {
	u32 send_ms;
	u32 katt_ms;
	bool traffic_based;
	bool guessed;
};

/**
 * struct nka_timer - the Keep Alive Send Timer of sections 3.9.3.2 and 3.9.4.2
 * @state: see &enum nka_timer_state
 * @config: see &struct nka_timer_config
 * @errors: how many Keep Alives in a row have been answered with an error
 * @retrying: the next Keep Alive comes early because of that
 * @sent_on_a_guess: KATT was unconfirmed at @sent
 * @last_expired: the specification's last expired timestamp
 * @due: when the timer expires, or expired if it is not running
 * @sent: when the last Keep Alive was sent, or tried
 * @deadline: when the Keep Alive that is due or in flight times out
 */
struct nka_timer {
	enum nka_timer_state state;
	struct nka_timer_config config;
	u8 errors;
	bool retrying;
	bool sent_on_a_guess;
	ktime_t last_expired;
	ktime_t due;
	ktime_t sent;
	ktime_t deadline;
};

s64 nka_timer_period_ns(u32 katt_ms, bool traffic_based);
void nka_timer_enable(struct nka_timer *timer, struct nka_timer_config config, ktime_t since, ktime_t now);
void nka_timer_disable(struct nka_timer *timer);
void nka_timer_retune(struct nka_timer *timer, struct nka_timer_config config, ktime_t now);
void nka_timer_answered(struct nka_timer *timer, bool success, ktime_t now);
bool nka_timer_failing(const struct nka_timer *timer);
void nka_timer_not_sent(struct nka_timer *timer);
ktime_t nka_timer_next(const struct nka_timer *timer);
enum nka_timer_action nka_timer_run(struct nka_timer *timer, bool traffic, ktime_t now);

#endif
