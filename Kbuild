# SPDX-License-Identifier: GPL-2.0

nka-version := 0.2.0

nka-dir := drivers/nvme/keepalive

# Every source file, in call order: a file calls only the files that are listed before it.
# "make lint" checks that.
nka-files := \
	$(addprefix protocol/, send_timer katt backoff wait assoc_state retry_class wire_format \
		ccr aen_config query_pdu query_rules) \
	lock \
	$(addprefix host/, transport build_check ftrace shadow ctrl_info traffic admin_submit \
		sockets query_socket disconnect takeover) \
	$(addprefix hold/, ns_head bios flush classify overlap iostat max_retries record \
		ns_verify paths no_path attempt backlog blocked_io fail_fast resubmit \
		removed_paths hold) \
	$(addprefix hooks/, aer association complete complete_enable attach ctrl_state unsent \
		teardown freeze init) \
	$(addprefix ctrl/, enum_names settings ctrl messages subsys assoc admin_cmd selfcheck \
		read_params) \
	$(addprefix timer/, withhold send set_kato) \
	$(addprefix recovery/, wait_length announce recovery source new_instance \
		log_entries log_read aen ccr_send) \
	$(addprefix query/, port question schedule) \
	sysfs detach removed_ctrl work callbacks main

obj-m := nvme-keepalive.o
nvme-keepalive-y := $(nka-files:%=$(nka-dir)/%.o)

# Only scripts/vm/build.sh sets NKA_TESTS.
ifdef NKA_TESTS
obj-m += scripts/modules/ $(if $(CONFIG_KUNIT),kunit/)
endif

subdir-ccflags-y := -I$(src)/include -I$(src)/$(nka-dir) -I$(obj) -DNKA_VERSION='"$(nka-version)"'

nka-stop = { echo "nvme-keepalive: cannot build: $(1)" >&2; exit 1; }

# Two generated headers describe the kernel that the module is built for. Their command lines
# contain that kernel's paths, so if_changed regenerates them in a build for another kernel.
quiet_cmd_nka_layout = LAYOUT  $@
      cmd_nka_layout = mkdir -p $(@D); \
	command -v $(PYTHON3) >/dev/null || $(call nka-stop,the tool $(PYTHON3) is not installed); \
	$(PYTHON3) -c "import sys; sys.exit(sys.version_info < (3, 9))" || \
		$(call nka-stop,$(PYTHON3) is older than 3.9: name another with PYTHON3=); \
	$(PYTHON3) -B $(src)/scripts/build/layout.py $(abspath $(objtree)) $(abspath $(srctree)) \
		$(KERNELRELEASE) >$@

quiet_cmd_nka_features = PROBE   $@
      cmd_nka_features = sh $(src)/scripts/build/features.sh $(CC) $(NOSTDINC_FLAGS) \
	$(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h $(KBUILD_CPPFLAGS) \
	$(KBUILD_CFLAGS) -w -I$(@D) -DMODULE -DKBUILD_MODNAME='"probe"' >$@

$(obj)/generated/nvme-core.h: $(wildcard $(src)/scripts/build/*.py $(objtree)/Module.symvers \
		$(objtree)/vmlinux $(objtree)/drivers/nvme/host/nvme-core.ko) FORCE
	$(call if_changed,nka_layout)

$(obj)/generated/features.h: $(obj)/generated/nvme-core.h \
		$(wildcard $(src)/scripts/build/features.sh $(src)/scripts/build/features/*.c) FORCE
	$(call if_changed,nka_features)

$(addprefix $(obj)/,$(nvme-keepalive-y)) $(obj)/scripts/modules: $(obj)/generated/features.h

targets += generated/nvme-core.h generated/features.h
clean-files += generated
