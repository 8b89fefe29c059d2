// SPDX-License-Identifier: GPL-2.0
/* How values are typed and shown, and the module parameters that are their defaults. */
#include <linux/ctype.h>
#include <linux/moduleparam.h>
#include <linux/string.h>

#include "settings.h"

#define LONGEST_VALUE	32

/**
 * struct syntax - what one file or parameter accepts
 * @name: the file
 * @expected: for the error message
 * @words: the name of each value, if they have names
 * @is_switch: the words for off and on also mean 0 and 1
 * @min: the lowest value
 * @max: the highest value
 */
struct syntax {
	const char *name;
	const char *expected;
	const char *const *words;
	bool is_switch;
	u32 min;
	u32 max;
};

static const char *const off_words[] = { "0", "off", "no", "n", "false", "disable", "disabled" };
static const char *const on_words[] = { "1", "on", "yes", "y", "true", "enable", "enabled" };

static const char *const mode_words[] = {
	[NKA_MODE_AUTO] = "auto",
	[NKA_MODE_COMMAND] = "command",
	[NKA_MODE_TRAFFIC] = "traffic",
};

static const char *const detect_words[] = {
	[NKA_DETECT_KATT] = "katt",
	[NKA_DETECT_KATO] = "kato",
};

static const char *const recovery_words[] = {
	[NKA_RECOVERY_OFF] = "off",
	[NKA_RECOVERY_AUTO] = "auto",
	[NKA_RECOVERY_TIMED] = "timed",
};

static const struct syntax syntaxes[] = {
	[NKA_SETTING_ENABLE] = { "enable", "1, 0, on or off", .is_switch = true, .max = 1 },
	[NKA_SETTING_MODE] = { "mode", "auto, command or traffic", mode_words,
			       .max = NKA_MODE_TRAFFIC },
	[NKA_SETTING_DETECT] = { "detect", "katt or kato", detect_words, .max = NKA_DETECT_KATO },
	[NKA_SETTING_RECOVERY] = { "recovery", "auto, timed or off", recovery_words,
				   .is_switch = true, .max = NKA_RECOVERY_TIMED },
	[NKA_SETTING_QUIESCE_FALLBACK_MS] = { "quiesce_fallback_ms",
					      "milliseconds from 0 to 3600000", .max = 3600000 },
	[NKA_SETTING_QUIESCE_MIN_MS] = { "quiesce_min_ms", "milliseconds from 0 to 3600000",
					 .max = 3600000 },
	[NKA_SETTING_PROOF_DELAY_MS] = { "proof_delay_ms", "milliseconds from 0 to 3600000",
					 .max = 3600000 },
	[NKA_SETTING_TARGET_QUERY] = { "target_query", "1, 0, on or off", .is_switch = true,
				       .max = 1 },
	[NKA_INPUT_KATO_MS] = { "kato_ms", "milliseconds from 1 to 4294967295",
				.min = 1, .max = U32_MAX },
	[NKA_INPUT_CONFIRM_LOSS] = { "confirm_loss", "1", .is_switch = true, .min = 1, .max = 1 },
	[NKA_INPUT_CLEAR] = { "stats/clear", "1", .is_switch = true, .min = 1, .max = 1 },
	[NKA_INPUT_WITHHOLD_MS] = { "probe/withhold_ms", "milliseconds from 0 to 10000",
				    .max = 10000 },
};

static u32 defaults[NKA_SETTING_COUNT] = {
	[NKA_SETTING_ENABLE] = 1,
	[NKA_SETTING_MODE] = NKA_MODE_AUTO,
	[NKA_SETTING_DETECT] = NKA_DETECT_KATT,
	[NKA_SETTING_RECOVERY] = NKA_RECOVERY_AUTO,
	[NKA_SETTING_QUIESCE_FALLBACK_MS] = 10000,
};

/* kstrtobool() would take "10" for on and "nonsense" for off. */
static int parse_word(const struct syntax *syntax, const char *word, u32 *value)
{
	if (syntax->words) {
		int index = match_string(syntax->words, syntax->max + 1, word);

		if (index >= 0) {
			*value = index;
			return 0;
		}
	}
	if (syntax->is_switch) {
		*value = match_string(on_words, ARRAY_SIZE(on_words), word) >= 0;
		if (*value || match_string(off_words, ARRAY_SIZE(off_words), word) >= 0)
			return 0;
	}
	if (syntax->words || syntax->is_switch)
		return -EINVAL;
	/* Hexadecimal as nvme-cli shows it, but a leading zero is not octal. */
	return kstrtou32(word, strstarts(word, "0x") ? 16 : 10, value);
}

static int parse(const struct syntax *syntax, const char *text, size_t length, u32 *value)
{
	char word[LONGEST_VALUE];
	size_t i;
	int err;

	if (length >= sizeof(word) || memchr(text, '\0', length))
		return -EINVAL;
	for (i = 0; i < length; i++)
		word[i] = tolower(text[i]);
	word[length] = '\0';

	err = parse_word(syntax, strim(word), value);
	if (!err && *value > syntax->max)
		return -ERANGE;
	if (!err && *value < syntax->min)
		return -EINVAL;
	return err;
}

/* Logs why it refuses a text. @name is the controller's, or NULL for a module parameter. */
int nka_setting_parse(const char *name, enum nka_setting setting, const char *text,
		      size_t length, u32 *value)
{
	const struct syntax *syntax = &syntaxes[setting];
	int err = parse(syntax, text, length, value);

	if (!err)
		return 0;
	if (length && text[length - 1] == '\n')
		length--;
	pr_warn_ratelimited("nvme%s%s: keepalive: %s: refused \"%*pE\": expected %s\n",
			    name ? " " : "", name ?: "", syntax->name,
			    (int)min_t(size_t, length, LONGEST_VALUE), text, syntax->expected);
	return err;
}

/* NULL if the setting is a number. */
const char *nka_setting_str(enum nka_setting setting, u32 value)
{
	return syntaxes[setting].words ? syntaxes[setting].words[value] : NULL;
}

int nka_setting_print(enum nka_setting setting, u32 value, char *page)
{
	const char *word = nka_setting_str(setting, value);

	return word ? sysfs_emit(page, "%s\n", word) : sysfs_emit(page, "%u\n", value);
}

void nka_settings_default(u32 *settings)
{
	int i;

	for (i = 0; i < NKA_SETTING_COUNT; i++)
		settings[i] = READ_ONCE(defaults[i]);
}

static int set_default(const char *text, const struct kernel_param *param)
{
	u32 *stored = param->arg;
	u32 value;
	int err;

	err = nka_setting_parse(NULL, stored - defaults, text, strlen(text), &value);
	if (!err)
		WRITE_ONCE(*stored, value);
	return err;
}

static int get_default(char *page, const struct kernel_param *param)
{
	u32 *stored = param->arg;

	return nka_setting_print(stored - defaults, READ_ONCE(*stored), page);
}

static const struct kernel_param_ops default_ops = {
	.set = set_default,
	.get = get_default,
};

module_param_cb(enable, &default_ops, &defaults[NKA_SETTING_ENABLE], 0644);
MODULE_PARM_DESC(enable, "Take over each controller as it appears: 1 (default) or 0");
module_param_cb(mode, &default_ops, &defaults[NKA_SETTING_MODE], 0644);
MODULE_PARM_DESC(mode, "Keep-alive mode: auto (default), command or traffic");
module_param_cb(detect, &default_ops, &defaults[NKA_SETTING_DETECT], 0644);
MODULE_PARM_DESC(detect, "Send and time out by: katt (default), or kato if that is less");
module_param_cb(recovery, &default_ops, &defaults[NKA_SETTING_RECOVERY], 0644);
MODULE_PARM_DESC(recovery, "Recovery after a loss: auto (default), timed or off");
module_param_cb(quiesce_fallback_ms, &default_ops, &defaults[NKA_SETTING_QUIESCE_FALLBACK_MS],
		0644);
MODULE_PARM_DESC(quiesce_fallback_ms, "Quiesce wait in ms where CQT is 0 (default 10000)");
module_param_cb(quiesce_min_ms, &default_ops, &defaults[NKA_SETTING_QUIESCE_MIN_MS], 0644);
MODULE_PARM_DESC(quiesce_min_ms, "Shortest quiesce wait in ms, whatever CQT is (default 0)");
module_param_cb(proof_delay_ms, &default_ops, &defaults[NKA_SETTING_PROOF_DELAY_MS], 0644);
MODULE_PARM_DESC(proof_delay_ms, "Wait in ms after proof that a controller stopped (default 0)");
