# SPDX-License-Identifier: GPL-2.0

nka-version := 0.2.0

nka-dir := drivers/nvme/keepalive
# A file calls only those before it.
nka-protocol := timer katt inquiry wait life retry wire ccr notices query_pdu query
nka-bridge := transport layout hook link controller traffic admin sockets query_socket sever \
	      takeover aer
nka-hold := head bios flush classify overlap iostat retry_count record ns_verify paths no_path \
	    attempt intake blocked_io newer_writes resubmit removed_paths hold
nka-hooks := association completion watch attach lifecycle refusal teardown freeze bridge
nka-driver := words settings ctrl report family assoc slot selfcheck withhold facts keepalive \
	      setup recovery source evidence logs listen rescue query_port question query sysfs \
	      leave orphan work events main

obj-m := nvme-keepalive.o
nvme-keepalive-y := $(nka-protocol:%=$(nka-dir)/protocol/%.o) \
		    $(nka-bridge:%=$(nka-dir)/bridge/%.o) \
		    $(nka-hold:%=$(nka-dir)/hold/%.o) \
		    $(nka-hooks:%=$(nka-dir)/bridge/%.o) \
		    $(nka-driver:%=$(nka-dir)/driver/%.o)

# Only scripts/vm/build.sh sets NKA_TESTS.
ifdef NKA_TESTS
obj-m += scripts/meddler/ $(if $(CONFIG_KUNIT),kunit/)
endif

subdir-ccflags-y := -I$(src)/include -I$(src)/$(nka-dir) -I$(obj) -DNKA_VERSION='"$(nka-version)"'

nka-stop = { echo "nvme-keepalive: cannot build: $(1)" >&2; exit 1; }

# Two headers describe the target kernel. Their command lines name it, so
# building for another one makes them again.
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
		$(wildcard $(src)/scripts/build/probes/*.c) FORCE
	$(call if_changed,nka_features)

$(addprefix $(obj)/,$(nvme-keepalive-y)) $(obj)/scripts/meddler: $(obj)/generated/features.h

targets += generated/nvme-core.h generated/features.h
clean-files += generated
