// SPDX-License-Identifier: GPL-2.0
/* Adds the module's bits to a controller's Asynchronous Event Configuration, and removes them. */

/**
 * DOC: Sharing the Asynchronous Event Configuration
 *
 * Fast recovery enables two Asynchronous Event Notifications (AENs) by setting their bits in
 * feature 0Bh. Set Features can only write that feature as a whole, and nvme-core and the user
 * also write it, at any time. So the module tracks which bits those other writers want, and
 * writes the feature again whenever the controller's value is not the other writers' bits plus
 * the module's bits.
 *
 * The caller asks nka_aen_config_next() which command to send. The caller reports the result of a
 * Get Features with nka_aen_config_read(). The caller gets the value for a Set Features from
 * nka_aen_config_write(), and reports the outcome with nka_aen_config_written(). Every successful
 * Set Features of another writer is reported with nka_aen_config_set_by_another().
 *
 * This file takes no lock. Its caller, recovery/aen.c, holds nka_lock.
 */
#include "aen_config.h"

/**
 * nka_aen_config_next() - choose the next command for the feature
 * @config: what is known about the feature
 * @wanted: the bits that the module wants set, in addition to those of the other writers
 *
 * Context: Any context. The caller serializes access to @config.
 * Return: %NKA_AEN_CONFIG_READ if bits are wanted and the feature's value is unknown,
 * %NKA_AEN_CONFIG_WRITE if the value is or may be wrong, and otherwise %NKA_AEN_CONFIG_NOTHING.
 * Nothing is sent while the module's Set Features is in flight.
 */
enum nka_aen_config_step nka_aen_config_next(const struct nka_aen_config *config, u32 wanted)
{
	if (config->writing)
		return NKA_AEN_CONFIG_NOTHING;
	if (!config->known)
		return wanted ? NKA_AEN_CONFIG_READ : NKA_AEN_CONFIG_NOTHING;
	if (config->unsure || config->held != (config->theirs | wanted))
		return NKA_AEN_CONFIG_WRITE;
	return NKA_AEN_CONFIG_NOTHING;
}

/**
 * nka_aen_config_read() - record the result of the module's Get Features
 * @config: what is known about the feature
 * @value: the feature's value, from dword 0 of the completion
 *
 * Context: Any context. The caller serializes access to @config.
 */
void nka_aen_config_read(struct nka_aen_config *config, u32 value)
{
	/*
	 * Treat @value as if another writer had set it. But if config->known is true by now,
	 * another writer's Set Features has completed since the Get Features was sent. Then
	 * ignore @value: it is stale if the controller executed the Set Features last.
	 */
	if (!config->known)
		nka_aen_config_set_by_another(config, value);
}

/**
 * nka_aen_config_set_by_another() - record a successful Set Features from nvme-core or the user
 * @config: what is known about the feature
 * @value: the value that was written
 *
 * Context: Any context. The caller serializes access to @config.
 */
void nka_aen_config_set_by_another(struct nka_aen_config *config, u32 value)
{
	/*
	 * Leave the bits that the module has added out of config->theirs. Another writer may have
	 * read the feature, changed some bits and written it back, so @value can include the
	 * module's bits. If they counted as that writer's bits, the module would never clear
	 * them.
	 */
	config->theirs = value & ~config->added;
	config->held = value;
	config->known = true;
	config->raced = config->writing;
	config->unsure = false;
	if (!config->writing)
		config->added &= value;
}

/**
 * nka_aen_config_write() - record that the module is sending a Set Features
 * @config: what is known about the feature
 * @wanted: the bits that the module wants set, in addition to those of the other writers
 *
 * Context: Any context. The caller serializes access to @config.
 * Return: the value to send in dword 11.
 */
u32 nka_aen_config_write(struct nka_aen_config *config, u32 wanted)
{
	config->added |= wanted & ~config->theirs;
	config->sent = config->theirs | wanted;
	config->writing = true;
	config->raced = false;
	return config->sent;
}

/**
 * nka_aen_config_written() - record the outcome of the module's Set Features
 * @config: what is known about the feature
 * @accepted: the command has completed successfully
 *
 * Context: Any context. The caller serializes access to @config.
 */
void nka_aen_config_written(struct nka_aen_config *config, bool accepted)
{
	config->writing = false;
	if (accepted) {
		config->held = config->sent;
		config->unsure = config->raced;
	}
	if (!config->unsure)
		config->added &= config->held;
}
