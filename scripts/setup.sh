#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: setup.sh GROUP...
#
# On Debian, installs the tools that each GROUP needs and that are missing. On another distribution,
# lists the missing tools and fails.
set -euo pipefail

PATH=/usr/bin:/usr/sbin:/bin:/sbin

# Each entry is PACKAGE or PACKAGE:SIGN. SIGN is the program or file that shows that the package is
# installed. It defaults to the package's name.
declare -A groups=(
	[build]="gcc make binutils:readelf python3 bpftool pahole kmod xz-utils:xz zstd
		libc6-dev:/usr/include/stdio.h"
	[vm]="qemu-system-x86:qemu-system-x86_64 busybox-static:busybox nvme-cli:nvme fio cpio
		dmsetup iproute2:rdma udev:udevadm e2fsprogs:mke2fs xfsprogs:mkfs.xfs"
	[debug]="flex bison bc perl libelf-dev:/usr/include/gelf.h
		libssl-dev:/usr/include/openssl/ssl.h"
	[kunit]="qemu-system-x86:qemu-system-x86_64 busybox-static:busybox cpio"
	[cross]="gcc-aarch64-linux-gnu:aarch64-linux-gnu-gcc"
	[arm64]="qemu-system-arm:qemu-system-aarch64 pax-utils:lddtree"
	[python39]="pypy3"
	[demo]="python3-matplotlib:/usr/lib/python3/dist-packages/matplotlib"
	[lint]="sparse shellcheck flake8 mypy perl git"
	[deb]="debhelper:dh dh-dkms:dh_dkms dpkg-dev:dpkg-buildpackage lintian"
	[rpm]="make rpm:rpmbuild"
	[rpmlint]="rpmlint"
	[chroot]="mmdebstrap git"
)

missing=()
for group in "$@"; do
	for need in ${groups[$group]}; do
		sign=${need#*:}
		[[ $sign == /* && -e $sign ]] || command -v "$sign" >/dev/null ||
			missing+=("${need%:*}")
	done
done

if ! grep -qsx ID=debian /etc/os-release; then
	[ ${#missing[@]} = 0 ] && exit
	echo "These tools are missing (by their Debian package names): ${missing[*]}" >&2
	exit 1
fi

as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")

# Update the package lists if a tool is missing, or if there are no lists, as in a fresh image.
# scripts/vm/kernel.sh finds kernels through those lists.
if [ ${#missing[@]} != 0 ] || ! apt-cache show linux-image-amd64 &>/dev/null; then
	echo "setup.sh: updating the package lists, to install: ${missing[*]:-nothing}"
	"${as_root[@]}" apt-get -q update
	"${as_root[@]}" apt-get -q install -y --no-install-recommends "${missing[@]}"
fi
