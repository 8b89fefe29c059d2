/* SPDX-License-Identifier: GPL-2.0 */
/* The module's share of the Asynchronous Event Configuration. aen_config.c explains the problem. */
#ifndef NKA_PROTOCOL_AEN_CONFIG_H
#define NKA_PROTOCOL_AEN_CONFIG_H

#include <linux/types.h>

/**
 * struct nka_aen_config - one association's Asynchronous Event Configuration (feature 0Bh)
 * @theirs: the bits that nvme-core or the user has asked for
 * @added: the bits that the module has added to @theirs, and that may still be set in the
 *	controller
 * @held: the value that the controller has last accepted or reported
 * @sent: the value in the module's last Set Features
 * @known: @theirs and @held are valid
 * @writing: the module's Set Features is in flight
 * @raced: a Set Features from nvme-core or the user has completed while the module's Set Features
 *	was in flight
 * @unsure: both commands of such a race succeeded. The order in which the controller executed
 *	them is unknown, so the controller may have the value of either command.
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
	bool raced;
	bool unsure;
};

enum nka_aen_config_step {
	NKA_AEN_CONFIG_NOTHING,
	NKA_AEN_CONFIG_READ,	/* send Get Features */
	NKA_AEN_CONFIG_WRITE,	/* send Set Features */
};

enum nka_aen_config_step nka_aen_config_next(const struct nka_aen_config *config, u32 wanted);
void nka_aen_config_read(struct nka_aen_config *config, u32 value);
void nka_aen_config_set_by_another(struct nka_aen_config *config, u32 value);
u32 nka_aen_config_write(struct nka_aen_config *config, u32 wanted);
void nka_aen_config_written(struct nka_aen_config *config, bool accepted);

#endif
