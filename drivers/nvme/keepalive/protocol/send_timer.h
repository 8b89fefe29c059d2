/* SPDX-License-Identifier: GPL-2.0 */
/* The host's Keep Alive send timer. send_timer.c explains its two modes. */
#ifndef NKA_PROTOCOL_SEND_TIMER_H
#define NKA_PROTOCOL_SEND_TIMER_H

#include <linux/ktime.h>

/* How soon a Keep Alive that could not be submitted is tried again. */
#define NKA_SEND_RETRY_MS	10

enum nka_timer_state {
	NKA_TIMER_OFF,
	NKA_TIMER_RUNNING,	/* waiting for the end of the period */
	NKA_TIMER_BLOCKED,	/* a Keep Alive is due but could not be submitted */
	NKA_TIMER_AWAITING,	/* a Keep Alive is in flight */
};

/**
 * enum nka_timer_action - what the caller of nka_timer_run() has to do
 * @NKA_TIMER_NOTHING: nothing is due yet
 * @NKA_TIMER_SEND: submit a Keep Alive
 * @NKA_TIMER_SKIP: other commands have made this Keep Alive unnecessary; start watching for
 *	traffic afresh
 * @NKA_TIMER_TIMEOUT: the Keep Alive has timed out; treat the association as lost
 */
enum nka_timer_action {
	NKA_TIMER_NOTHING,
	NKA_TIMER_SEND,
	NKA_TIMER_SKIP,
	NKA_TIMER_TIMEOUT,
};

/**
 * struct nka_timer_config - the timeouts and the mode of the send timer
 * @send_ms: the KATT from which the period is computed; 0 if the controller's timer is off
 * @katt_ms: how long a Keep Alive may go without a completion. This can be longer than @send_ms
 *	when the host knows only a range for KATT.
 * @traffic_based: the host uses Traffic Based mode, not Command Based mode
 * @guessed: the controller has not confirmed KATT, which may turn out to be longer than @katt_ms
 */
struct nka_timer_config {
	u32 send_ms;
	u32 katt_ms;
	bool traffic_based;
	bool guessed;
};

/**
 * struct nka_timer - the Keep Alive Send Timer of sections 3.9.3.2 and 3.9.4.2
 * @state: what the timer is waiting for
 * @config: the timeouts and the mode
 * @errors: how many Keep Alives in a row have completed with an error
 * @retrying: the current period is only KATT/8, because the last Keep Alive failed
 * @sent_unconfirmed: KATT was unconfirmed when the last Keep Alive was sent, so nka_timer_retune()
 *	may extend @deadline
 * @last_expired: the specification's "last expired timestamp": the next period counts from this
 *	time. nka_timer_enable() sets the first value.
 * @due: in %NKA_TIMER_RUNNING, when the current period ends; in other states, when the last
 *	period ended
 * @sent: when the host last sent a Keep Alive, or tried to
 * @deadline: in %NKA_TIMER_BLOCKED and %NKA_TIMER_AWAITING, when the Keep Alive times out
 */
struct nka_timer {
	enum nka_timer_state state;
	struct nka_timer_config config;
	u8 errors;
	bool retrying;
	bool sent_unconfirmed;
	ktime_t last_expired;
	ktime_t due;
	ktime_t sent;
	ktime_t deadline;
};

s64 nka_timer_period_ns(u32 katt_ms, bool traffic_based);
void nka_timer_enable(struct nka_timer *timer, struct nka_timer_config config, ktime_t since,
		      ktime_t now);
void nka_timer_disable(struct nka_timer *timer);
void nka_timer_retune(struct nka_timer *timer, struct nka_timer_config config, ktime_t now);
void nka_timer_answered(struct nka_timer *timer, bool success, ktime_t now);
bool nka_timer_failing(const struct nka_timer *timer);
void nka_timer_not_sent(struct nka_timer *timer);
ktime_t nka_timer_next(const struct nka_timer *timer);
enum nka_timer_action nka_timer_run(struct nka_timer *timer, bool traffic, ktime_t now);

#endif
