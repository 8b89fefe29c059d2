/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_TRAFFIC_H
#define NKA_HOST_TRAFFIC_H

#include <linux/blk-mq.h>
#include <linux/ktime.h>

struct nka_shadow;

/* From the transport to the wire */
#define NKA_SEND_ALLOWANCE_NS	NSEC_PER_MSEC

/*
 * A moment that the I/O path can record for almost nothing: a tick, written
 * at most once a tick. The clock time is worked out only when asked for.
 */
struct nka_stamp {
	unsigned long jiffy;
	unsigned long converted_jiffy;
	ktime_t converted;
};

/**
 * struct nka_traffic - what has passed between host and controller
 * @window_ns: since when traffic counts
 * @window_jiffy: the same in ticks
 * @traffic_window_ns: the latest @window_ns that has seen traffic
 * @heard: the last answer from the controller
 * @submitted: the last submission of any command
 * @restarted: the last submission of one that restarts a Command Based timer
 * @rearmed: a request whose timeout was restarted, hiding when it was submitted
 * @rearmed_cid: tells it from later users of the same tag
 */
struct nka_traffic {
	u64 window_ns;
	unsigned long window_jiffy;
	u64 traffic_window_ns;
	struct nka_stamp heard;
	struct nka_stamp submitted;
	struct nka_stamp restarted;
	struct request *rearmed;
	u16 rearmed_cid;
};

static __always_inline void nka_stamp_advance(struct nka_stamp *stamp, unsigned long jiffy)
{
	unsigned long old = READ_ONCE(stamp->jiffy);

	while (unlikely(time_after(jiffy, old)) && !try_cmpxchg(&stamp->jiffy, &old, jiffy))
		;
}

static __always_inline unsigned long nka_submitted_jiffy(struct request *rq)
{
	return READ_ONCE(rq->deadline) - rq->timeout;
}

/* The per-I/O path. It takes no lock, and writes to the shadow once a tick at most. */
static __always_inline void nka_traffic_answered(struct nka_traffic *traffic, struct request *rq)
{
	/* Pairs with the release in nka_traffic_open_window(). */
	u64 window_ns = smp_load_acquire(&traffic->window_ns);
	unsigned long jiffy = nka_submitted_jiffy(rq);

	nka_stamp_advance(&traffic->submitted, jiffy);
	nka_stamp_advance(&traffic->heard, jiffies);

	/* Within the window's own tick, a request allocated in the window was submitted in it. */
	if (unlikely(READ_ONCE(traffic->traffic_window_ns) != window_ns) &&
	    (time_after(jiffy, READ_ONCE(traffic->window_jiffy)) || rq->start_time_ns > window_ns))
		WRITE_ONCE(traffic->traffic_window_ns, window_ns);
}

/* For the bridge, in any context */
void nka_traffic_init(struct nka_shadow *shadow);
void nka_traffic_stamp_all(struct nka_shadow *shadow);
void nka_traffic_completed(struct nka_shadow *shadow, struct request *rq, bool answered);
void nka_traffic_before_rearm(struct nka_shadow *shadow, struct request *rq);
void nka_traffic_enabled(struct nka_shadow *shadow);
void nka_traffic_event_request(struct nka_shadow *shadow);
bool nka_sets_feature(struct nka_shadow *shadow, struct request *rq, u8 feature);

/* For the driver, in any context, one call at a time for a shadow */
void nka_traffic_open_window(struct nka_shadow *shadow, ktime_t now);
bool nka_traffic_in_window(struct nka_shadow *shadow);
ktime_t nka_traffic_last_heard(struct nka_shadow *shadow);
ktime_t nka_traffic_last_command(struct nka_shadow *shadow);
ktime_t nka_traffic_last_restart(struct nka_shadow *shadow);

#endif
