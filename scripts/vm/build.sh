#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build.sh KERNEL [--kdir DIR] [--quick] [MAKE-ARGUMENT...]
#
# Builds the module in build/KERNEL, for a cached kernel or for the kernel in DIR. build/KERNEL is a
# tree of links to the sources, because kbuild writes its output beside the source files. --quick
# leaves out debug information.
set -euo pipefail

top=$(readlink -f "$(dirname "$0")/../..")
out=$top/build/${1-}
if [ "${2-}" = --kdir ]; then
	kdir=$3
	shift 3
else
	kdir=$("$top/scripts/vm/kernel.sh" "${1-}")/build
	shift
fi
[ "${1-}" != --quick ] || set -- KCFLAGS=-g0 CONFIG_DEBUG_INFO_BTF_MODULES= "${@:2}"

mkdir -p "$out/scripts"
find "$out" -xtype l -delete
cp -rsf "$top"/{Kbuild,drivers,include,kunit} "$out"
cp -rsf "$top/scripts/tests/modules" "$out/scripts"
ln -sfn "$top/scripts/build" "$out/scripts/build"

has() { grep -q "^CONFIG_$1=y" "$kdir/include/config/auto.conf"; }
if has CC_IS_CLANG; then
	export LLVM=${LLVM:-1}
fi
if has ARM64 && [ "$(uname -m)" != aarch64 ]; then
	[ -n "${CROSS_COMPILE-}" ] || "$top/scripts/setup.sh" cross >&2
	export ARCH=arm64 CROSS_COMPILE=${CROSS_COMPILE:-aarch64-linux-gnu-}
fi

env -u MAKEFLAGS make -s -j"$(nproc)" -C "$kdir" M="$out" "$@" modules 2>&1 |
	sed '/^Skipping BTF generation/d' >&2
