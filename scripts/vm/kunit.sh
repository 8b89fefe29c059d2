#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: kunit.sh [SUITE-GLOB]
#
# Builds the suites under kunit/, runs them on a minimal kernel in QEMU, and
# prints their results with the kernel's own KTAP parser. Exits with 0 if all
# have passed, with 1 if not, and with 2 if they could not be built.
set -euo pipefail

top=$(readlink -f "$(dirname "$0")/../..")
out=$top/build/kunit
PATH=/usr/bin:/usr/sbin:/bin:/sbin
kernel=$("$top/scripts/vm/kernel.sh" kunit)

# kbuild leaves its output beside the sources, so it gets a tree of links to them.
mkdir -p "$out/root"
find "$out" -xtype l -delete
cp -rsf "$top"/{drivers,kunit} "$out"
env -u MAKEFLAGS make -s -j"$(nproc)" -C "$kernel/build" M="$out/kunit" \
	KCFLAGS="-I$out/drivers/nvme/keepalive" modules || exit 2

cp "$(command -v busybox)" "$out/kunit/nvme_keepalive_kunit.ko" "$out/root"
cat >"$out/root/init" <<-EOF
	#!/busybox sh
	echo loading the suites
	/busybox insmod /nvme_keepalive_kunit.ko
	/busybox reboot -f
EOF
chmod +x "$out/root/init"
(cd "$out/root" && find . | cpio -o -H newc --quiet) >"$out/initramfs"

# A warning or a hang cuts the results short, which the parser counts as a failure.
timeout --foreground 300 qemu-system-x86_64 -nodefaults -nic none -display none -no-reboot \
	-accel tcg -m 512 -serial "file:$out/console" -kernel "$kernel/vmlinuz" \
	-initrd "$out/initramfs" \
	-append "console=ttyS0 panic=-1 panic_on_warn=1 ${1:+kunit.filter_glob=$1}" || true

# The kernel has no suites of its own, and prints an empty result for them as it boots.
sed '1,/^loading the suites/d' "$out/console" >"$out/results"
python3 -B "$kernel/build/source/tools/testing/kunit/kunit.py" parse "$out/results" ||
	{ echo "The guest's console is in $out/console." >&2 && exit 1; }
