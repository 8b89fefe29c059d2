#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: root.sh        (as root)
#
# Prints the cache directory of a Debian system with systemd and a compiler, but no kernel.
# Its /var/cache/apt/archives has the kernels and dracut, for the tests to install.
set -euo pipefail
shopt -s inherit_errexit

# shellcheck source=scripts/vm/cache.sh
. "$(dirname "$(readlink -f "$0")")/../vm/cache.sh"

installed=(systemd-sysv udev dbus kmod procps iproute2 e2fsprogs nvme-cli fio python3 busybox zstd
	xz-utils initramfs-tools lvm2 multipath-tools ca-certificates dkms bpftool pahole openssl rpm)
downloaded=(dracut dracut-network)
for series in 6.1 6.12; do
	release=$(newest_release $series amd64)
	downloaded+=("$(image_package "$release")" "linux-headers-$release")
done

fill() {
	local dir=$1 sources

	say "making a Debian system (about 5 minutes, once)"
	# shellcheck disable=SC2016
	mapfile -t sources < <(apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' \
		'Origin: Debian' | sort -u)
	apt-config dump | grep -E '^Acquire::https?::' >"$dir/apt.conf" || true
	mmdebstrap --quiet --variant=apt --include="${installed[*]}" --aptopt="$dir/apt.conf" \
		--dpkgopt=force-unsafe-io --skip=cleanup/apt \
		--customize-hook="chroot \"\$1\" apt-get -qq install -d --no-install-recommends \
			${downloaded[*]}" \
		"$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$dir/root" "${sources[@]}" >&2
}

cached "$cache/host-$(sha256sum <<<"${installed[*]} ${downloaded[*]}" | cut -c1-12)" fill
