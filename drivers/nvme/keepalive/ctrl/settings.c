// SPDX-License-Identifier: GPL-2.0
/*
 * Parses and prints the values of settings, for sysfs and for the module parameters. The module
 * parameters are the defaults that a controller gets when the module attaches to it.
 */
#include <linux/ctype.h>
#include <linux/moduleparam.h>
#include <linux/string.h>

#include "settings.h"

#define VALUE_BUFFER_BYTES	32

/**
 * struct syntax - the values that one sysfs file or module parameter accepts
 * @name: the name of the file, for the error message
 * @expected: a description of the valid values, for the error message
 * @names: the name of each value from 0 to @max, or NULL if the values have no names
 * @is_switch: any of off_strings is accepted for 0, and any of on_strings for 1
 * @min: the lowest value
 * @max: the highest value
 */
struct syntax {
	const char *name;
	const char *expected;
	const char *const *names;
	bool is_switch;
	u32 min;
	u32 max;
};

static const char *const off_strings[] = { "0", "off", "no", "n", "false", "disable", "disabled" };
static const char *const on_strings[] = { "1", "on", "yes", "y", "true", "enable", "enabled" };

static const char *const mode_names[] = {
	[NKA_MODE_AUTO] = "auto",
	[NKA_MODE_COMMAND] = "command",
	[NKA_MODE_TRAFFIC] = "traffic",
};

static const char *const detect_names[] = {
	[NKA_DETECT_KATT] = "katt",
	[NKA_DETECT_KATO] = "kato",
};

static const char *const recovery_names[] = {
	[NKA_RECOVERY_OFF] = "off",
	[NKA_RECOVERY_AUTO] = "auto",
	[NKA_RECOVERY_TIMED] = "timed",
};

static const struct syntax syntaxes[] = {
	[NKA_SETTING_ENABLE] = { "enable", "1, 0, on or off", .is_switch = true, .max = 1 },
	[NKA_SETTING_MODE] = { "mode", "auto, command or traffic", mode_names,
			       .max = NKA_MODE_TRAFFIC },
	[NKA_SETTING_DETECT] = { "detect", "katt or kato", detect_names, .max = NKA_DETECT_KATO },
	[NKA_SETTING_RECOVERY] = { "recovery", "auto, timed or off", recovery_names,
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

/*
 * Convert @string to a value. @string is in lower case, and has no white space around it.
 * kstrtobool() is not used, because it ignores trailing characters: it would accept "10" as on and
 * "nonsense" as off.
 */
static int parse_trimmed_value(const struct syntax *syntax, const char *string, u32 *value)
{
	if (syntax->names) {
		int index = match_string(syntax->names, syntax->max + 1, string);

		if (index >= 0) {
			*value = index;
			return 0;
		}
	}
	if (syntax->is_switch) {
		*value = match_string(on_strings, ARRAY_SIZE(on_strings), string) >= 0;
		if (*value || match_string(off_strings, ARRAY_SIZE(off_strings), string) >= 0)
			return 0;
	}
	if (syntax->names || syntax->is_switch)
		return -EINVAL;
	/*
	 * Accept hexadecimal with "0x", which is how nvme-cli prints feature values. Do not pass
	 * base 0, which would take a number with a leading zero for octal.
	 */
	return kstrtou32(string, strstarts(string, "0x") ? 16 : 10, value);
}

static int parse_setting_value(const struct syntax *syntax, const char *text, size_t length,
			       u32 *value)
{
	char string[VALUE_BUFFER_BYTES];
	size_t i;
	int err;

	if (length >= sizeof(string) || memchr(text, '\0', length))
		return -EINVAL;
	for (i = 0; i < length; i++)
		string[i] = tolower(text[i]);
	string[length] = '\0';

	err = parse_trimmed_value(syntax, strim(string), value);
	if (!err && *value > syntax->max)
		return -ERANGE;
	if (!err && *value < syntax->min)
		return -EINVAL;
	return err;
}

/**
 * nka_setting_parse() - parse the text that a user has written to a setting
 * @name: the controller's name for the kernel log, or NULL for a module parameter
 * @setting: the setting or other writable file
 * @text: the text. Case and surrounding white space are ignored.
 * @length: the length of @text
 * @value: where to store the value
 *
 * If the text is refused, a line in the kernel log says what was expected.
 *
 * Context: Any context.
 * Return: 0, -ERANGE if the number is too large, or -EINVAL for any other invalid text.
 */
int nka_setting_parse(const char *name, enum nka_setting setting, const char *text,
		      size_t length, u32 *value)
{
	const struct syntax *syntax = &syntaxes[setting];
	int err = parse_setting_value(syntax, text, length, value);

	if (!err)
		return 0;
	if (length && text[length - 1] == '\n')
		length--;
	pr_warn_ratelimited("nvme%s%s: keepalive: %s: refused \"%*pE\": expected %s\n",
			    name ? " " : "", name ?: "", syntax->name,
			    (int)min_t(size_t, length, VALUE_BUFFER_BYTES), text,
			    syntax->expected);
	return err;
}

/**
 * nka_setting_str() - name a setting's value
 * @setting: the setting
 * @value: a valid value of @setting
 *
 * Context: Any context.
 * Return: the name, or NULL if the values of @setting are shown as numbers.
 */
const char *nka_setting_str(enum nka_setting setting, u32 value)
{
	return syntaxes[setting].names ? syntaxes[setting].names[value] : NULL;
}

/**
 * nka_setting_print() - format a setting's value for sysfs
 * @setting: the setting
 * @value: a valid value of @setting
 * @page: the sysfs buffer
 *
 * Context: Any context.
 * Return: the number of bytes written to @page.
 */
int nka_setting_print(enum nka_setting setting, u32 value, char *page)
{
	const char *string = nka_setting_str(setting, value);

	return string ? sysfs_emit(page, "%s\n", string) : sysfs_emit(page, "%u\n", value);
}

/**
 * nka_settings_default() - initialize a new controller's settings from the module parameters
 * @settings: the array to fill, with NKA_SETTING_COUNT elements
 *
 * Context: Any context.
 */
void nka_settings_default(u32 *settings)
{
	int i;

	for (i = 0; i < NKA_SETTING_COUNT; i++)
		settings[i] = READ_ONCE(defaults[i]);
}

static int default_param_set(const char *text, const struct kernel_param *param)
{
	u32 *stored = param->arg;
	u32 value;
	int err;

	err = nka_setting_parse(NULL, stored - defaults, text, strlen(text), &value);
	if (!err)
		WRITE_ONCE(*stored, value);
	return err;
}

static int default_param_get(char *page, const struct kernel_param *param)
{
	u32 *stored = param->arg;

	return nka_setting_print(stored - defaults, READ_ONCE(*stored), page);
}

static const struct kernel_param_ops default_ops = {
	.set = default_param_set,
	.get = default_param_get,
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
