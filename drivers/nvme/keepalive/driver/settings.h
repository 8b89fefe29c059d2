/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_SETTINGS_H
#define NKA_DRIVER_SETTINGS_H

#include <linux/device.h>

enum nka_mode {
	NKA_MODE_AUTO,
	NKA_MODE_COMMAND,
	NKA_MODE_TRAFFIC,
};

enum nka_recovery {
	NKA_RECOVERY_OFF,
	NKA_RECOVERY_AUTO,
	NKA_RECOVERY_TIMED,
};

enum nka_setting {
	NKA_SETTING_ENABLE,
	NKA_SETTING_MODE,
	NKA_SETTING_RECOVERY,
	NKA_SETTING_QUIESCE_FALLBACK_MS,
	NKA_SETTING_COUNT,
	/* Written the same way, but not stored the same way */
	NKA_INPUT_KATO_MS = NKA_SETTING_COUNT,
	NKA_INPUT_CONFIRM_LOSS,
	NKA_INPUT_CLEAR,
};

int nka_setting_parse(const char *name, enum nka_setting setting, const char *text,
		      size_t length, u32 *value);
const char *nka_setting_word(enum nka_setting setting, u32 value);
int nka_setting_print(enum nka_setting setting, u32 value, char *page);
void nka_settings_default(u32 *settings);

#endif
