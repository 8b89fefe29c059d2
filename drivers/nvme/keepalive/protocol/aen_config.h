/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_AEN_CONFIG_H
#define NKA_PROTOCOL_AEN_CONFIG_H

#include <linux/types.h>

/**
 * struct nka_notices - one association's Asynchronous Event Configuration (feature 0Bh)
 * @theirs: what nvme-core or the user has asked for
 * @added: the bits beyond those that the controller may hold on the module's account
 * @held: what the controller has last accepted or reported
 * @sent: the value of the module's last Set Features
 * @known: @theirs and @held are valid
 * @writing: that command is in flight
 * @crossed: somebody else's has been answered meanwhile
 * @unsure: two that crossed were both accepted, so the controller may hold either value
 *
 * All zeroes is the initial state.
 */
struct nka_notices {
	u32 theirs;
	u32 added;
	u32 held;
	u32 sent;
	bool known;
	bool writing;
	bool crossed;
	bool unsure;
};

enum nka_notices_step {
	NKA_NOTICES_NOTHING,
	NKA_NOTICES_READ,
	NKA_NOTICES_WRITE,
};

enum nka_notices_step nka_notices_next(const struct nka_notices *notices, u32 wanted);
void nka_notices_read(struct nka_notices *notices, u32 value);
void nka_notices_set_by_another(struct nka_notices *notices, u32 value);
u32 nka_notices_write(struct nka_notices *notices, u32 wanted);
void nka_notices_written(struct nka_notices *notices, bool accepted);

#endif
