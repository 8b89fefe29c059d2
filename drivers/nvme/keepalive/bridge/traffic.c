// SPDX-License-Identifier: GPL-2.0
/* Reads what completion.c records. */
#include "link.h"

#define SEND_ALLOWANCE_NS	NSEC_PER_MSEC

void nka_link_open_window(struct nka_link *link, ktime_t now)
{
	WRITE_ONCE(link->window_tick, jiffies);
	/* Pairs with the acquire in note_answer(). */
	smp_store_release(&link->window_ns, ktime_to_ns(now));
}

/* Whether a command was both submitted and answered since the window opened. */
bool nka_link_saw_traffic(struct nka_link *link)
{
	return READ_ONCE(link->traffic_window_ns) == link->window_ns;
}

/* For when commands may have been submitted unseen. */
void nka_link_stamp_all(struct nka_link *link)
{
	nka_stamp_advance(&link->heard, jiffies);
	nka_stamp_advance(&link->submitted, jiffies);
	nka_stamp_advance(&link->restarted, jiffies);
}

/* The end of the stamp's tick, as known to within a tick, plus the way to the wire. */
static ktime_t stamp_time(struct nka_stamp *stamp)
{
	unsigned long tick = READ_ONCE(stamp->tick);
	long ticks_since = jiffies - (tick + 1);
	ktime_t latest = ktime_get() - ticks_since * TICK_NSEC + SEND_ALLOWANCE_NS;

	if (tick != stamp->converted_tick || latest < stamp->converted) {
		stamp->converted_tick = tick;
		stamp->converted = latest;
	}
	return stamp->converted;
}

ktime_t nka_link_last_heard(struct nka_link *link)
{
	return stamp_time(&link->heard);
}

ktime_t nka_link_last_command(struct nka_link *link)
{
	return stamp_time(&link->submitted);
}

ktime_t nka_link_last_restart(struct nka_link *link)
{
	return stamp_time(&link->restarted);
}
