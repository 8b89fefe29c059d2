#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build.sh KERNEL [--quick] [MAKE-ARGUMENT...]
#
# Builds the module for a cached kernel in build/KERNEL, a tree of links to the
# sources: kbuild leaves its output beside them. --quick leaves out debug
# information.
set -euo pipefail

top=$(readlink -f "$(dirname "$0")/../..")
kernel=$("$top/scripts/vm/kernel.sh" "${1-}")
out=$top/build/$1
shift
[ "${1-}" != --quick ] || set -- KCFLAGS=-g0 CONFIG_DEBUG_INFO_BTF_MODULES= "${@:2}"

mkdir -p "$out/scripts"
find "$out" -xtype l -delete
cp -rsf "$top"/{Kbuild,drivers,include,kunit} "$out"
cp -rsf "$top/scripts/tests/meddler" "$out/scripts"
ln -sfn "$top/scripts/build" "$out/scripts/build"
ln -sfn "$kernel" "$out/kernel"

env -u MAKEFLAGS make -s -j"$(nproc)" -C "$kernel/build" M="$out" "$@" modules 2>&1 |
	sed '/^Skipping BTF generation/d' >&2
