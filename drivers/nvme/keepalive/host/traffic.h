/* SPDX-License-Identifier: GPL-2.0 */
/* When a controller's commands were submitted and answered. See "DOC: Traffic" in traffic.c. */
#ifndef NKA_HOST_TRAFFIC_H
#define NKA_HOST_TRAFFIC_H

#include <linux/blk-mq.h>
#include <linux/ktime.h>

struct nka_shadow;

/* The time allowed for a command to get from the transport driver onto the wire */
#define NKA_SEND_ALLOWANCE_NS	NSEC_PER_MSEC

/**
 * struct nka_stamp - a time that the I/O path can record without reading a clock
 * @jiffy: the time in jiffies. It only moves forward.
 * @converted_jiffy: the value of @jiffy for which @converted was worked out
 * @converted: the same time as a ktime_t, worked out only when somebody asks for it
 */
struct nka_stamp {
	unsigned long jiffy;
	unsigned long converted_jiffy;
	ktime_t converted;
};

/**
 * struct nka_traffic - when a controller's commands were submitted and answered
 * @window_ns: when nka_traffic_open_window() last began a "window", a period in which to look for
 *	traffic. Only a command that is submitted after this time allows a Keep Alive to be skipped.
 * @window_jiffy: the same time in jiffies
 * @traffic_window_ns: the @window_ns of the latest window in which a command was both submitted and
 *	answered. If it equals @window_ns, the current window has had traffic.
 * @heard: the last answer from the controller
 * @submitted: the last submission of any command
 * @restarted: the last submission of a command that restarts a Command Based controller's timer
 * @rearmed: the latest request whose deadline an abort or a restarted timeout has overwritten, so
 *	that the deadline no longer shows the submission time. The pointer is never dereferenced.
 * @rearmed_cid: the command ID of @rearmed, which distinguishes that command from later commands
 *	that reuse the same request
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

/* Moves @stamp forward to @jiffy, and never back. Safe against concurrent callers. */
static __always_inline void nka_stamp_advance(struct nka_stamp *stamp, unsigned long jiffy)
{
	unsigned long old = READ_ONCE(stamp->jiffy);

	while (unlikely(time_after(jiffy, old)) && !try_cmpxchg(&stamp->jiffy, &old, jiffy))
		;
}

/**
 * nka_submitted_jiffy() - work out from a request's deadline when it was submitted
 * @rq: a request that was sent
 *
 * Context: Any context.
 * Return: the time in jiffies. It is wrong if the request has been aborted, or if its timeout has
 *	been restarted.
 */
static __always_inline unsigned long nka_submitted_jiffy(struct request *rq)
{
	return READ_ONCE(rq->deadline) - rq->timeout;
}

/**
 * nka_traffic_answered() - record that the controller has answered an admin or I/O command
 * @traffic: the controller's shadow->traffic
 * @rq: the request
 *
 * This runs for every I/O. It takes no lock, and writes a recorded time only to move it to a later
 * jiffy.
 *
 * Context: Any context.
 */
static __always_inline void nka_traffic_answered(struct nka_traffic *traffic, struct request *rq)
{
	/* Pairs with the release in nka_traffic_open_window(). */
	u64 window_ns = smp_load_acquire(&traffic->window_ns);
	unsigned long jiffy = nka_submitted_jiffy(rq);

	nka_stamp_advance(&traffic->submitted, jiffy);
	nka_stamp_advance(&traffic->heard, jiffies);

	/*
	 * Record the command as traffic only if it was submitted after the last call of
	 * nka_traffic_open_window(). If the call and the submission were in the same jiffy, go by
	 * rq->start_time_ns: a request that was allocated after the call was also submitted after
	 * it.
	 */
	if (unlikely(READ_ONCE(traffic->traffic_window_ns) != window_ns) &&
	    (time_after(jiffy, READ_ONCE(traffic->window_jiffy)) || rq->start_time_ns > window_ns))
		WRITE_ONCE(traffic->traffic_window_ns, window_ns);
}

/* For hooks/ and the rest of host/ */
void nka_traffic_init(struct nka_shadow *shadow);
void nka_traffic_stamp_all(struct nka_shadow *shadow);
void nka_traffic_completed(struct nka_shadow *shadow, struct request *rq, bool answered);
void nka_traffic_before_rearm(struct nka_shadow *shadow, struct request *rq);
void nka_traffic_note_cc_enable(struct nka_shadow *shadow);
void nka_traffic_note_aer(struct nka_shadow *shadow);
bool nka_sets_feature(struct nka_shadow *shadow, struct request *rq, u8 feature);

/* For timer/ and recovery/ */
void nka_traffic_open_window(struct nka_shadow *shadow, ktime_t now);
bool nka_traffic_in_window(struct nka_shadow *shadow);
ktime_t nka_traffic_last_heard(struct nka_shadow *shadow);
ktime_t nka_traffic_last_command(struct nka_shadow *shadow);
ktime_t nka_traffic_last_restart(struct nka_shadow *shadow);

#endif
