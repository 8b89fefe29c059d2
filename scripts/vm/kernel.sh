#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: kernel.sh 6.1 | 6.12 | 6.12-rt | 6.12-arm64 | debug | kunit | source
#
# Prints the cache directory of a kernel, fetching or building it first if
# need be. A kernel's directory holds vmlinuz, build (a KDIR) and
# lib/modules/<release>. Packages are unpacked, never installed: installing
# would add a kernel to the user's boot menu.
set -euo pipefail
shopt -s inherit_errexit

here=$(dirname "$(readlink -f "$0")")
# shellcheck source=scripts/vm/cache.sh
. "$here/cache.sh"

fill_stock() {
	local release=$1 dir=$2 headers=linux-headers-$1 shared
	mapfile -t shared < <(field "$headers" Depends | tr ',' '\n' |
		awk '$1 ~ /^linux-(headers|kbuild)/ { print $1 }')
	unpack "$dir" "$(image_package "$release")" "$headers" "${shared[@]}"

	# Debian's headers refer to each other by absolute path, so point those paths into the
	# cache.
	sed -i "s| /usr/src/| $dir/usr/src/|" "$dir/usr/src/$headers/Makefile"
	[ -e "$dir/lib" ] || ln -s usr/lib "$dir/lib"
	ln -s "usr/src/$headers" "$dir/build"
	ln -s "boot/vmlinuz-$release" "$dir/vmlinuz"
	depmod -b "$dir" "$release"
}

# stock SERIES FLAVOUR [COMMAND...]: prints the cache directory of Debian's newest such kernel.
# COMMAND fills the directory, and defaults to fill_stock.
stock() {
	local series=$1 flavour=$2 release version
	shift 2
	release=$(newest_release "$series" "$flavour")
	version=$(field "linux-headers-$release" Version)
	cached "$cache/$series-$flavour-${version//[~:]/-}" "${@:-fill_stock}" "$release"
}

# Unpacks an arm64 kernel, and replaces its kbuild programs with the amd64 kernel's, because those
# programs have to run on this machine.
fill_arm64() {
	local native=$1 release=$2 dir=$3 tools
	fill_stock "$release" "$dir"
	for tools in "$dir"/usr/lib/linux-kbuild-*; do
		rm -r "$tools"
		cp -a "$native"/usr/lib/linux-kbuild-* "$tools"
	done
}

arm64() {
	local native
	native=$(stock 6.12 amd64)
	use_arm64
	stock 6.12 arm64 fill_arm64 "$native"
}

fill_source() {
	unpack "$1" linux-source-6.12
	say "unpacking the source"
	tar -C "$1" --strip-components=1 -xf "$1/usr/src/linux-source-6.12.tar.xz"
	rm -r "${1:?}"/usr/{src,share}
}

source_tree() {
	local version
	version=$(field linux-source-6.12 Version)
	cached "$cache/source-${version//[~:]/-}" fill_source
}

fill_built() {
	local source=$1 name=$2 minutes=$3 dir=$4 config=$here/$2.config lost
	local kmake=(env -u MAKEFLAGS make -C "$source" O="$dir/build" -j"$(nproc)")

	say "building the $name kernel (about $minutes minutes on two cores, once)"
	"${kmake[@]}" -s tinyconfig >/dev/null
	(cd "$dir" && "$source/scripts/kconfig/merge_config.sh" -m -O build \
		build/.config "$config" >/dev/null)
	"${kmake[@]}" -s olddefconfig >&2
	if lost=$(grep '^CONFIG' "$config" | grep -vxFf "$dir/build/.config"); then
		die "these options did not take: $lost"
	fi
	"${kmake[@]}" bzImage modules | awk '
		/^  CC/ && ++n % 100 == 0 { print "kernel.sh: " n " files compiled"; fflush() }' >&2
	"${kmake[@]}" -s INSTALL_MOD_PATH="$dir" modules_install >&2
	ln -s build/arch/x86/boot/bzImage "$dir/vmlinuz"
}

# built NAME MINUTES: prints the cache directory of a kernel that is built from source with
# NAME.config. MINUTES is the estimate that the user is shown.
built() {
	local source key
	source=$(source_tree)
	key=$(grep CONFIG_ "$here/$1.config" | sha256sum | cut -c1-12)
	cached "$cache/$1-${source##*/source-}-$key" fill_built "$source" "$@"
}

case ${1-} in
6.1 | 6.12) stock "$1" amd64 ;;
6.12-rt) stock 6.12 rt-amd64 ;;
6.12-arm64) arm64 ;;
debug) built debug 15 ;;
kunit) built kunit 3 ;;
source) source_tree ;;
*) die "unknown kernel '${1-}': choose 6.1, 6.12, 6.12-rt, 6.12-arm64, debug, kunit or source" ;;
esac
