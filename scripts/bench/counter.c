// SPDX-License-Identifier: GPL-2.0
/*
 * A plugin for QEMU 7.2 that counts the instructions which an x86-64 guest executes in modules.
 * For each translated block of a module it also records the longest "stretch" in which the block
 * ran: a run of instructions with interrupts off. The guest must have one CPU. It starts and
 * stops the count by executing two special no-ops; see counting.py.
 */
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "qemu.h"

#define FIRST_MODULE_ADDRESS	0xffffffffc0000000

struct block {
	struct block *next;
	struct block *next_in_stretch;
	bool in_stretch;
	unsigned long address;
	unsigned long length;
	unsigned long executed;
	unsigned long longest_stretch;
};

int qemu_plugin_version = 1;

static struct block *blocks, *stretch;
static unsigned long instructions, off_since;

static void block_runs(unsigned int cpu, void *data)
{
	struct block *block = data;

	block->executed += block->length;
	if (!off_since || block->in_stretch)
		return;
	block->in_stretch = true;
	block->next_in_stretch = stretch;
	stretch = block;
}

static void interrupts_off(unsigned int cpu, void *data)
{
	off_since = off_since ?: instructions;
}

static void interrupts_on(unsigned int cpu, void *data)
{
	for (; stretch; stretch = stretch->next_in_stretch) {
		stretch->in_stretch = false;
		if (instructions - off_since > stretch->longest_stretch)
			stretch->longest_stretch = instructions - off_since;
	}
	off_since = 0;
}

static void start_counting(unsigned int cpu, void *data)
{
	struct block *block;

	for (block = blocks; block; block = block->next) {
		block->executed = 0;
		block->longest_stretch = 0;
	}
}

/*
 * Write @text to QEMU's standard output, among the lines that the guest prints. QEMU has made
 * that pipe non-blocking, so wait for room and try again.
 */
static void write_output(const char *text)
{
	struct pollfd output = { STDOUT_FILENO, POLLOUT };

	while (write(output.fd, text, strlen(text)) < 0 && !(output.revents & POLLERR))
		poll(&output, 1, -1);
}

static void report_counts(unsigned int cpu, void *data)
{
	struct block *block;
	char text[80];

	write_output("# figure [\"blocks\", [");
	for (block = blocks; block; block = block->next) {
		snprintf(text, sizeof(text), "[%lu, %lu, %lu], ", block->address, block->executed,
			 block->longest_stretch);
		if (block->executed)
			write_output(text);
	}
	write_output("[0, 0, 0]]]\n");
}

static const struct watched {
	const char *code;
	on_execution *before;
} watched[] = {
	{ "\xfa", interrupts_off },		/* cli */
	{ "\xfb", interrupts_on },		/* sti */
	{ "\x48\xcf", interrupts_on },		/* iretq */
	{ "\x48\x0f\x07", interrupts_on },	/* sysretq */
	{ "\x0f\x1f\x80NKA1", start_counting },	/* the two no-ops of counting.py */
	{ "\x0f\x1f\x80NKA2", report_counts },
};

static void watch_instruction(struct qemu_plugin_insn *insn)
{
	size_t i, size = qemu_plugin_insn_size(insn);

	for (i = 0; i < sizeof(watched) / sizeof(struct watched); i++)
		if (size == strlen(watched[i].code) &&
		    !memcmp(qemu_plugin_insn_data(insn), watched[i].code, size))
			qemu_plugin_register_vcpu_insn_exec_cb(insn, watched[i].before, 0, NULL);
}

static void block_translated(unsigned long id, struct qemu_plugin_tb *tb)
{
	size_t i, length = qemu_plugin_tb_n_insns(tb);
	struct block *block;

	qemu_plugin_register_vcpu_tb_exec_inline(tb, 0, &instructions, length);
	for (i = 0; i < length; i++)
		watch_instruction(qemu_plugin_tb_get_insn(tb, i));
	if (qemu_plugin_tb_vaddr(tb) < FIRST_MODULE_ADDRESS)
		return;

	block = calloc(1, sizeof(*block));
	if (!block)
		abort();
	block->address = qemu_plugin_tb_vaddr(tb);
	block->length = length;
	block->next = blocks;
	blocks = block;
	qemu_plugin_register_vcpu_tb_exec_cb(tb, block_runs, 0, block);
}

int qemu_plugin_install(unsigned long id, const void *info, int argc, char **argv)
{
	qemu_plugin_register_vcpu_tb_trans_cb(id, block_translated);
	return 0;
}
