// SPDX-License-Identifier: GPL-2.0
/*
 * Adds bits to the Asynchronous Event Configuration, and takes them out again. The
 * feature can only be written whole, and nvme-core and the user write it at any time.
 */
#include "aen_config.h"

/* The command that brings the controller closer to holding @wanted beside their bits. */
enum nka_aen_config_step nka_aen_config_next(const struct nka_aen_config *notices, u32 wanted)
{
	if (notices->writing)
		return NKA_AEN_CONFIG_NOTHING;
	if (!notices->known)
		return wanted ? NKA_AEN_CONFIG_READ : NKA_AEN_CONFIG_NOTHING;
	if (notices->unsure || notices->held != (notices->theirs | wanted))
		return NKA_AEN_CONFIG_WRITE;
	return NKA_AEN_CONFIG_NOTHING;
}

void nka_aen_config_read(struct nka_aen_config *notices, u32 value)
{
	/* A Set Features that was answered first may have been executed last. */
	if (!notices->known)
		nka_aen_config_set_by_another(notices, value);
}

void nka_aen_config_set_by_another(struct nka_aen_config *notices, u32 value)
{
	/* Whoever reads the feature, changes it and writes it back passes the module's bits on. */
	notices->theirs = value & ~notices->added;
	notices->held = value;
	notices->known = true;
	notices->crossed = notices->writing;
	notices->unsure = false;
	if (!notices->writing)
		notices->added &= value;
}

/* Returns the value to send. */
u32 nka_aen_config_write(struct nka_aen_config *notices, u32 wanted)
{
	notices->added |= wanted & ~notices->theirs;
	notices->sent = notices->theirs | wanted;
	notices->writing = true;
	notices->crossed = false;
	return notices->sent;
}

void nka_aen_config_written(struct nka_aen_config *notices, bool accepted)
{
	notices->writing = false;
	if (accepted) {
		notices->held = notices->sent;
		notices->unsure = notices->crossed;
	}
	if (!notices->unsure)
		notices->added &= notices->held;
}
