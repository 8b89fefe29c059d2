# SPDX-License-Identifier: GPL-2.0
# The targets that people run. The module's objects and compiler flags are in Kbuild.

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local
SEED ?= 1

version := $(shell sed -n 's/^nka-version := //p' Kbuild)
# Begin a recipe line that uses $(kbuild) with +, so that the sub-make shares the job server.
kbuild = $(MAKE) -C $(KDIR) M=$(CURDIR)
module_root = $(or $(INSTALL_MOD_PATH),$(DESTDIR))
release = $(firstword $(shell PATH=$$PATH:/usr/sbin modinfo -F vermagic nvme-keepalive.ko))
# The kernels whose modules.dep lists a module that "make install" has put there
installed_releases = $(patsubst /lib/modules/%/modules.dep,%, \
	$(shell grep -lsF updates/nvme-keepalive.ko /lib/modules/*/modules.dep))
dkms_source = $(DESTDIR)/usr/src/nvme-keepalive-$(version)
tool = $(DESTDIR)$(PREFIX)/bin/nvme-keepalive
library = $(DESTDIR)$(PREFIX)/share/nvme-keepalive
man_page = $(DESTDIR)$(PREFIX)/share/man/man1/nvme-keepalive.1
docs = $(DESTDIR)$(PREFIX)/share/doc/nvme-keepalive
# The hooks ignore PREFIX, because udev and the initramfs generators look only in these folders.
hook_root = $(or $(DESTDIR),$(INSTALL_MOD_PATH))
udev_rules = $(hook_root)/usr/lib/udev/rules.d
initramfs_hook = $(hook_root)/usr/share/initramfs-tools/hooks/nvme-keepalive
dracut_module = $(hook_root)/usr/lib/dracut/modules.d/50nvme-keepalive
# $(packaged) is not empty if a package has installed the tool as well. Uninstalling then leaves the
# hooks in place, and does not disable the module, because the package still needs both.
packaged = $(filter-out $(abspath $(tool)),$(abspath $(wildcard $(DESTDIR)/usr/bin/nvme-keepalive)))
hooks = $(if $(packaged),,$(udev_rules)/00-nvme-keepalive.rules \
	$(udev_rules)/99z-nvme-keepalive.rules $(initramfs_hook) $(dracut_module))
can_disable = $(if $(hook_root)$(packaged),,$(wildcard $(library)/nvme_keepalive/enable.py))
disable = $(if $(can_disable),$(tool) disable)
given_kdir = $(if $(filter-out file,$(origin KDIR)),--kdir '$(KDIR)')
choices = $(KERNEL:%=-k %) $(TESTS:%='%')

.PHONY: modules modules_install install install-tool install-hooks install-examples uninstall \
	dkms-source dkms-install dkms-uninstall deb rpm stock demo kunit test lint bench torture \
	mutants install-test host-test clean help

modules: ## build for KDIR, by default the running kernel
	@test -d $(KDIR) || { echo "no kernel headers in $(KDIR): install them, or set KDIR"; exit 1; }
	+$(kbuild) modules

modules_install:
	@test -e nvme-keepalive.ko || { echo "run make first"; exit 1; }
	+$(kbuild) INSTALL_MOD_PATH=$(module_root) INSTALL_MOD_DIR=updates DEPMOD=true modules_install
	$(if $(module_root),,depmod $(release))

install-tool:
	install -D scripts/tool/nvme-keepalive $(tool)
	install -D -m 644 -t $(library)/nvme_keepalive scripts/tool/nvme_keepalive/*.py
	install -D -m 644 scripts/tool/nvme-keepalive.1 $(man_page)
	sed -i 's/@VERSION@/$(version)/' $(tool) $(man_page)
	$(if $(PYTHON3),sed -i "1s|.*|#!$$(command -v $(PYTHON3))|" $(tool))

install-hooks:
	install -D -m 644 -t $(udev_rules) scripts/packaging/udev/*.rules
	install -D scripts/packaging/initramfs-tools/hook.sh $(initramfs_hook)
	install -D -t $(dracut_module) scripts/packaging/dracut/*.sh

install: modules_install install-tool install-hooks install-examples ## install the module and the tool
	$(if $(module_root),,$(tool) refresh $(release))

install-examples:
	install -D -m 644 -t $(docs)/examples scripts/packaging/examples/*

uninstall: ## undo install
	rm -f $(module_root)/lib/modules/*/updates/nvme-keepalive.ko*
	$(if $(module_root),,for release in $(installed_releases); do depmod $$release || exit; done)
	$(disable)
	rm -rf $(tool) $(library) $(man_page) $(docs) $(hooks)

dkms-source:
	mkdir -p $(dkms_source)
	find Kbuild drivers include scripts/build -type f \
		\( -name Kbuild -o -name '*.[ch]' -o -name '*.py' -o -name '*.sh' \) \
		-exec cp --parents -t $(dkms_source) {} +
	sed 's/@VERSION@/$(version)/' scripts/packaging/dkms.conf >$(dkms_source)/dkms.conf
	sed 's|@TOOL@|$(PREFIX)/bin/nvme-keepalive|' scripts/packaging/post-install.sh \
		>$(dkms_source)/post-install.sh
	chmod 755 $(dkms_source)/post-install.sh

dkms-install: dkms-source install-tool install-hooks install-examples ## the same through DKMS; KVER picks a kernel
	dkms install nvme-keepalive/$(version) $(KVER:%=-k %)

dkms-uninstall: ## undo dkms-install
	dkms remove nvme-keepalive/$(version) --all
	$(disable)
	rm -rf $(dkms_source) $(tool) $(library) $(man_page) $(docs) $(hooks)

deb: ## make build/nvme-keepalive-dkms_<version>_all.deb
	@scripts/setup.sh deb
	@scripts/packaging/deb.sh $(version)

rpm: ## make build/nvme-keepalive-dkms-<version>-1.noarch.rpm
	@scripts/setup.sh rpm
	@scripts/packaging/rpm.sh $(version)

stock: ## build for Debian's KERNEL=6.1, 6.12 or 6.12-arm64, in build/<KERNEL>
	@scripts/setup.sh build
	@scripts/vm/build.sh '$(KERNEL)'
	@echo build/$(KERNEL)/nvme-keepalive.ko

demo: ## show the module at work in a virtual machine
	@scripts/setup.sh build vm demo
	@scripts/demo/run.py $(KERNEL:%=-k %)

kunit: ## run the KUnit suites alone, on a minimal kernel; SUITES narrows it with a wildcard
	@scripts/setup.sh build kunit debug
	@scripts/vm/kunit.sh $(SUITES:%='%')

test: ## run KUnit and the VM tests; TESTS and KERNEL narrow it, KDIR names your own
	@scripts/setup.sh build vm $(if $(given_kdir)$(filter %-arm64,$(KERNEL)),,debug deb rpm rpmlint cross python39)
	@scripts/vm/run.py $(given_kdir) $(choices)

lint: ## checkpatch, sparse, W=1, kernel-doc, call order, shellcheck, flake8, mypy
	@scripts/setup.sh build lint
	@scripts/lint.sh

bench: ## measure the module beside the stock driver
	@scripts/setup.sh build vm demo
	@scripts/bench/run.py $(choices)

torture: ## the long stress tests, and repeats of other tests; SEED picks the schedules
	@scripts/setup.sh build vm debug
	@scripts/vm/run.py --torture --seed $(SEED) $(given_kdir) $(choices)

mutants: ## break each rule in turn, and expect a test to fail
	@scripts/setup.sh build vm debug
	@scripts/tests/mutants/mutate.py

install-test: deb ## install, load and remove for real, in a chroot and a guest (as root)
	@scripts/setup.sh build vm chroot
	@scripts/tests/infra/install.sh $(version)

host-test: deb rpm ## boot Debian with the package, against a target in a second guest; TESTS narrows it
	@scripts/setup.sh build vm chroot
	@scripts/host/run.py build/nvme-keepalive-dkms_$(version)_all.deb \
		build/nvme-keepalive-dkms-$(version)-1.noarch.rpm $(TESTS:%='%')

clean: ## remove what was built; the kernel cache stays
	rm -rf build generated
	+if test -d $(KDIR); then $(kbuild) clean; fi

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z_-]+:.*## / { printf "  %-15s %s\n", $$1, $$2 }' Makefile
