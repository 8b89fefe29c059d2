/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_AEN_CONFIG_H
#define NKA_PROTOCOL_AEN_CONFIG_H

#include <linux/types.h>

/**
 * struct nka_aen_config - one association's Asynchronous Event Configuration (feature 0Bh)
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
struct nka_aen_config {
	u32 theirs;
	u32 added;
	u32 held;
	u32 sent;
	bool known;
	bool writing;
	bool crossed;
	bool unsure;
};

enum nka_aen_config_step {
	NKA_AEN_CONFIG_NOTHING,
	NKA_AEN_CONFIG_READ,
	NKA_AEN_CONFIG_WRITE,
};

enum nka_aen_config_step nka_aen_config_next(const struct nka_aen_config *notices, u32 wanted);
void nka_aen_config_read(struct nka_aen_config *notices, u32 value);
void nka_aen_config_set_by_another(struct nka_aen_config *notices, u32 value);
u32 nka_aen_config_write(struct nka_aen_config *notices, u32 wanted);
void nka_aen_config_written(struct nka_aen_config *notices, bool accepted);

#endif
