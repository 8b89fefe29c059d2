#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# After "nvme-keepalive enable", the initramfs loads the module before it starts udev.
# shellcheck disable=SC2154 # dracut sets kernel and moddir.

check() {
	grep -qsx 'nvme[-_]keepalive' /etc/modules-load.d/nvme-keepalive.conf || return 1
	modinfo -k "$kernel" -n nvme_keepalive &>/dev/null && return
	dwarn "nvme-keepalive is not built for $kernel, which is unprotected until it is"
	return 1
}

installkernel() {
	hostonly='' instmods nvme_keepalive
}

install() {
	local file

	inst_simple /etc/modules-load.d/nvme-keepalive.conf
	inst_hook cmdline 00 "$moddir/load-nvme-keepalive.sh"
	# Copy the files that configure the module or nvme-core, which the module loads. dracut
	# includes /etc/modprobe.d only in a host-only image, so other images would lose those
	# options.
	for file in /etc/modprobe.d/*.conf; do
		if grep -Eqs '^\s*(options|blacklist)\s+nvme[-_](keepalive|core)' "$file"; then
			inst_simple "$file"
		fi
	done
}
