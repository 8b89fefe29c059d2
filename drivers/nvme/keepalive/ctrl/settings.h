/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_CTRL_SETTINGS_H
#define NKA_CTRL_SETTINGS_H

#include <linux/device.h>

enum nka_mode {
	NKA_MODE_AUTO,
	NKA_MODE_COMMAND,
	NKA_MODE_TRAFFIC,
};

enum nka_detect {
	NKA_DETECT_KATT,
	NKA_DETECT_KATO,
};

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
	/* Written the same way, but not stored the same way */
	NKA_INPUT_KATO_MS = NKA_SETTING_COUNT,
	NKA_INPUT_CONFIRM_LOSS,
	NKA_INPUT_CLEAR,
	NKA_INPUT_WITHHOLD_MS,
};

/* The settings that a wait keeps, whatever is written meanwhile */
struct nka_quiesce {
	u32 fallback_ms;
	u32 min_ms;
	u32 proof_delay_ms;
};

static inline struct nka_quiesce nka_settings_quiesce(const u32 *settings)
{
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
