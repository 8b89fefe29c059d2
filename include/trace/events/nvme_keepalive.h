/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The trace events of nvme-keepalive. Their names and fields are an interface to user space.
 *
 * In every event, "instance" is the N of the controller nvmeN. "association" is the ID that the
 * module gives to each association, counting from 1 across all controllers. Where an event has a
 * "source", that is the N of another controller nvmeN that was involved, or -1.
 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM nvme_keepalive

#if !defined(_TRACE_NVME_KEEPALIVE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_NVME_KEEPALIVE_H

#include <linux/tracepoint.h>

#include "ctrl/enum_names.h"
#include "protocol/retry_class.h"
#include "protocol/wire_format.h"

/*
 * Events that name only a controller and an association. The attach and detach events are about
 * no particular association, so they give the association as 0.
 */
DECLARE_EVENT_CLASS(nvme_keepalive_step,
		    TP_PROTO(int instance, u32 association),
		    TP_ARGS(instance, association),
		    TP_STRUCT__entry(__field(int, instance)
				     __field(u32, association)),
		    TP_fast_assign(__entry->instance = instance;
				   __entry->association = association;),
		    TP_printk("nvme%d: association=%u", __entry->instance, __entry->association)
);

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_attach,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_detach,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_opened,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_enabled,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_disabled,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_ended,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

/* Traffic Based mode has skipped a Keep Alive, because other commands have completed. */
DEFINE_EVENT(nvme_keepalive_step, nvme_keepalive_skip,
	     TP_PROTO(int instance, u32 association),
	     TP_ARGS(instance, association));

TRACE_EVENT(nvme_keepalive_state,
	    TP_PROTO(int instance, enum nka_state state),
	    TP_ARGS(instance, state),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u8, state)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->state = state;),
	    TP_printk("nvme%d: state=%s", __entry->instance, nka_state_str(__entry->state))
);

/* The host's Keep Alive send timer has been started, reconfigured or (katt_ms 0) stopped. */
TRACE_EVENT(nvme_keepalive_timer,
	    TP_PROTO(int instance, u32 katt_ms, bool traffic_based),
	    TP_ARGS(instance, katt_ms, traffic_based),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, katt_ms)
			     __field(bool, traffic_based)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->katt_ms = katt_ms;
			   __entry->traffic_based = traffic_based;),
	    TP_printk("nvme%d: katt_ms=%u traffic_based=%d", __entry->instance, __entry->katt_ms,
		      __entry->traffic_based)
);

/* The Get Features that reads the controller's timeout has completed. */
TRACE_EVENT(nvme_keepalive_katt,
	    TP_PROTO(int instance, u32 kato_ms, u32 katt_ms),
	    TP_ARGS(instance, kato_ms, katt_ms),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, kato_ms)
			     __field(u32, katt_ms)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->kato_ms = kato_ms;
			   __entry->katt_ms = katt_ms;),
	    TP_printk("nvme%d: kato_ms=%u katt_ms=%u", __entry->instance, __entry->kato_ms,
		      __entry->katt_ms)
);

/* The module has accepted an association's Identify Controller data. */
TRACE_EVENT(nvme_keepalive_identity,
	    TP_PROTO(int instance, u32 association, const struct nka_id_ctrl *id),
	    TP_ARGS(instance, association, id),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(u16, cntlid)
			     __field(u8, ciu)
			     __field(bool, tbkas)
			     __field(u16, cqt_ms)
			     __field(u8, ccrl)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->cntlid = id->instance.cntlid;
			   __entry->ciu = id->instance.ciu;
			   __entry->tbkas = id->tbkas;
			   __entry->cqt_ms = id->cqt_ms;
			   __entry->ccrl = id->ccrl;),
	    TP_printk("nvme%d: association=%u cntlid=%u ciu=%u tbkas=%d cqt_ms=%u ccrl=%u",
		      __entry->instance, __entry->association, __entry->cntlid, __entry->ciu,
		      __entry->tbkas, __entry->cqt_ms, __entry->ccrl)
);

/*
 * A Keep Alive is sent, or has timed out. late_us says how late the host was in sending the Keep
 * Alive, or in declaring the timeout.
 */
DECLARE_EVENT_CLASS(nvme_keepalive_due,
		    TP_PROTO(int instance, u32 katt_ms, s64 late_us),
		    TP_ARGS(instance, katt_ms, late_us),
		    TP_STRUCT__entry(__field(int, instance)
				     __field(u32, katt_ms)
				     __field(s64, late_us)),
		    TP_fast_assign(__entry->instance = instance;
				   __entry->katt_ms = katt_ms;
				   __entry->late_us = late_us;),
		    TP_printk("nvme%d: katt_ms=%u late_us=%lld", __entry->instance,
			      __entry->katt_ms, __entry->late_us)
);

DEFINE_EVENT(nvme_keepalive_due, nvme_keepalive_send,
	     TP_PROTO(int instance, u32 katt_ms, s64 late_us),
	     TP_ARGS(instance, katt_ms, late_us));

DEFINE_EVENT(nvme_keepalive_due, nvme_keepalive_timeout,
	     TP_PROTO(int instance, u32 katt_ms, s64 late_us),
	     TP_ARGS(instance, katt_ms, late_us));

/* A Keep Alive has ended. A negative status means that the controller did not complete it. */
TRACE_EVENT(nvme_keepalive_reply,
	    TP_PROTO(int instance, int status, s64 rtt_us),
	    TP_ARGS(instance, status, rtt_us),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(int, status)
			     __field(s64, rtt_us)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->status = status;
			   __entry->rtt_us = rtt_us;),
	    TP_printk("nvme%d: status=%d rtt_us=%lld", __entry->instance, __entry->status,
		      __entry->rtt_us)
);

TRACE_EVENT(nvme_keepalive_loss,
	    TP_PROTO(int instance, u32 association, enum nka_loss loss),
	    TP_ARGS(instance, association, loss),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(u8, loss)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->loss = loss;),
	    TP_printk("nvme%d: association=%u loss=%s", __entry->instance, __entry->association,
		      nka_loss_str(__entry->loss))
);

/*
 * A lost command is now held. The field "retry" is true if the command's retry class (section
 * 9.6.3.2) allows the command to be sent again after the wait.
 */
TRACE_EVENT(nvme_keepalive_hold,
	    TP_PROTO(int instance, u32 association, u32 held, enum nka_retry_class class),
	    TP_ARGS(instance, association, held, class),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(u32, held)
			     __field(bool, retry)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->held = held;
			   __entry->retry = class == NKA_RETRY_DELAYED;),
	    TP_printk("nvme%d: association=%u held=%u retry=%d", __entry->instance,
		      __entry->association, __entry->held, __entry->retry)
);

/*
 * A recovery wait is announced in the kernel log. The wait counts from a moment in the past,
 * normally the last submission (see nka_wait_origin()). age_us says how long ago that was.
 */
TRACE_EVENT(nvme_keepalive_wait,
	    TP_PROTO(int instance, u32 association, u32 held, const struct nka_wait *wait,
		     ktime_t now),
	    TP_ARGS(instance, association, held, wait, now),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(u32, held)
			     __field(s64, age_us)
			     __field(u32, factor)
			     __field(u32, katt_ms)
			     __field(u32, quiesce_ms)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->held = held;
			   __entry->age_us = ktime_us_delta(now, nka_wait_origin(wait));
			   __entry->factor = nka_wait_factor(wait);
			   __entry->katt_ms = wait->katt_ms;
			   __entry->quiesce_ms = wait->quiesce_ms;),
	    TP_printk("nvme%d: association=%u held=%u age_us=%lld factor=%u katt_ms=%u quiesce_ms=%u",
		      __entry->instance, __entry->association, __entry->held, __entry->age_us,
		      __entry->factor, __entry->katt_ms, __entry->quiesce_ms)
);

DECLARE_EVENT_CLASS(nvme_keepalive_evidence,
		    TP_PROTO(int instance, u32 association, enum nka_method method, int source),
		    TP_ARGS(instance, association, method, source),
		    TP_STRUCT__entry(__field(int, instance)
				     __field(u32, association)
				     __field(u8, method)
				     __field(int, source)),
		    TP_fast_assign(__entry->instance = instance;
				   __entry->association = association;
				   __entry->method = method;
				   __entry->source = source;),
		    TP_printk("nvme%d: association=%u method=%s source=%d", __entry->instance,
			      __entry->association, nka_method_str(__entry->method),
			      __entry->source)
);

/* There is proof that the association's controller has noticed the loss, or has stopped. */
DEFINE_EVENT(nvme_keepalive_evidence, nvme_keepalive_proof,
	     TP_PROTO(int instance, u32 association, enum nka_method method, int source),
	     TP_ARGS(instance, association, method, source));

/* The source is asked for a Cross-Controller Reset of the association's controller. */
DEFINE_EVENT(nvme_keepalive_evidence, nvme_keepalive_ccr_send,
	     TP_PROTO(int instance, u32 association, enum nka_method method, int source),
	     TP_ARGS(instance, association, method, source));

/*
 * A Cross-Controller Reset command has ended. In this event, the field "instance" names the
 * source, to which the command was sent. The field "association" is the ID of the impacted
 * controller's association.
 */
TRACE_EVENT(nvme_keepalive_ccr_reply,
	    TP_PROTO(int instance, u32 association, int status, u32 dw0),
	    TP_ARGS(instance, association, status, dw0),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(int, status)
			     __field(u32, dw0)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->status = status;
			   __entry->dw0 = dw0;),
	    TP_printk("nvme%d: association=%u status=%d dw0=%#x", __entry->instance,
		      __entry->association, __entry->status, __entry->dw0)
);

/* An Asynchronous Event Notification says that the log page with the ID "lid" has changed. */
TRACE_EVENT(nvme_keepalive_notice,
	    TP_PROTO(int instance, u8 lid),
	    TP_ARGS(instance, lid),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u8, lid)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->lid = lid;),
	    TP_printk("nvme%d: lid=%#x", __entry->instance, __entry->lid)
);

/* A log page has been read. "entries" is negative if the read failed or the page is malformed. */
TRACE_EVENT(nvme_keepalive_log,
	    TP_PROTO(int instance, u8 lid, int status, int entries),
	    TP_ARGS(instance, lid, status, entries),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u8, lid)
			     __field(int, status)
			     __field(int, entries)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->lid = lid;
			   __entry->status = status;
			   __entry->entries = entries;),
	    TP_printk("nvme%d: lid=%#x status=%d entries=%d", __entry->instance, __entry->lid,
		      __entry->status, __entry->entries)
);

/*
 * A Connect of a target query has ended. The field "source" is the controller whose port was
 * asked, and "cntlid" is the controller ID that the Connect named.
 */
TRACE_EVENT(nvme_keepalive_query,
	    TP_PROTO(int instance, u32 association, int source, u16 cntlid,
		     const struct nka_response *response),
	    TP_ARGS(instance, association, source, cntlid, response),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(int, source)
			     __field(u16, cntlid)
			     __field(u8, answer)
			     __field(u16, status)
			     __field(u32, dw0)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->source = source;
			   __entry->cntlid = cntlid;
			   __entry->answer = response->answer;
			   __entry->status = response->status;
			   __entry->dw0 = response->dw0;),
	    TP_printk("nvme%d: association=%u source=%d cntlid=%u answer=%s status=%#x dw0=%#x",
		      __entry->instance, __entry->association, __entry->source, __entry->cntlid,
		      nka_answer_str(__entry->answer), __entry->status, __entry->dw0)
);

/* A recovery wait is over, and the held commands are released. */
TRACE_EVENT(nvme_keepalive_release,
	    TP_PROTO(int instance, u32 association, u32 held, enum nka_method method, int source),
	    TP_ARGS(instance, association, held, method, source),
	    TP_STRUCT__entry(__field(int, instance)
			     __field(u32, association)
			     __field(u32, held)
			     __field(u8, method)
			     __field(int, source)),
	    TP_fast_assign(__entry->instance = instance;
			   __entry->association = association;
			   __entry->held = held;
			   __entry->method = method;
			   __entry->source = source;),
	    TP_printk("nvme%d: association=%u held=%u method=%s source=%d", __entry->instance,
		      __entry->association, __entry->held, nka_method_str(__entry->method),
		      __entry->source)
);

#endif

#include <trace/define_trace.h>
