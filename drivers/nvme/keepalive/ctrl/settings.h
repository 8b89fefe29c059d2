/* SPDX-License-Identifier: GPL-2.0 */
/* The settings that each controller has in sysfs. Documentation/ABI describes them. */
#ifndef NKA_CTRL_SETTINGS_H
#define NKA_CTRL_SETTINGS_H

#include <linux/device.h>

#include "lock.h"

enum nka_mode {
	NKA_MODE_AUTO,
	NKA_MODE_COMMAND,
	NKA_MODE_TRAFFIC,
};

enum nka_detect {
	NKA_DETECT_KATT,
	NKA_DETECT_KATO,
};

/*
 * NKA_RECOVERY_OFF must be 0 and NKA_RECOVERY_AUTO must be 1. The recovery setting also accepts
 * boolean strings such as "no" and "yes", which are parsed as 0 and 1.
 */
enum nka_recovery {
	NKA_RECOVERY_OFF,
	NKA_RECOVERY_AUTO,
	NKA_RECOVERY_TIMED,
};

enum nka_setting {
	NKA_SETTING_ENABLE,
	NKA_SETTING_MODE,
	NKA_SETTING_DETECT,
	NKA_SETTING_RECOVERY,
	NKA_SETTING_QUIESCE_FALLBACK_MS,
	NKA_SETTING_QUIESCE_MIN_MS,
	NKA_SETTING_PROOF_DELAY_MS,
	NKA_SETTING_TARGET_QUERY,
	NKA_SETTING_COUNT,
	/*
	 * The NKA_SETTING_* values above are indexes into nka_ctrl.settings. The NKA_INPUT_* values
	 * that follow stand for other writable sysfs files. nka_setting_parse() parses those files
	 * too, but their values are not stored in nka_ctrl.settings.
	 */
	NKA_INPUT_KATO_MS = NKA_SETTING_COUNT,
	NKA_INPUT_CONFIRM_LOSS,
	NKA_INPUT_CLEAR,
	NKA_INPUT_WITHHOLD_MS,
};

/*
 * The settings that determine the length of a recovery wait. When an association is lost, it gets a
 * copy of these settings, so that a later write to sysfs cannot change its wait.
 */
struct nka_quiesce {
	u32 fallback_ms;
	u32 min_ms;
	u32 proof_delay_ms;
};

/**
 * nka_settings_quiesce() - copy the settings that determine the length of a recovery wait
 * @settings: a controller's nka_ctrl.settings
 *
 * Context: The caller holds nka_lock.
 * Return: the current quiesce_fallback_ms, quiesce_min_ms and proof_delay_ms.
 */
static inline struct nka_quiesce nka_settings_quiesce(const u32 *settings)
{
	lockdep_assert_held(&nka_lock);
	return (struct nka_quiesce) {
		.fallback_ms = settings[NKA_SETTING_QUIESCE_FALLBACK_MS],
		.min_ms = settings[NKA_SETTING_QUIESCE_MIN_MS],
		.proof_delay_ms = settings[NKA_SETTING_PROOF_DELAY_MS],
	};
}

int nka_setting_parse(const char *name, enum nka_setting setting, const char *text,
		      size_t length, u32 *value);
const char *nka_setting_str(enum nka_setting setting, u32 value);
int nka_setting_print(enum nka_setting setting, u32 value, char *page);
void nka_settings_default(u32 *settings);

#endif
