#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: package.sh NAME | package.sh --arm64 NAME...
#
# Unpacks a package into the cache, and prints its directory. This is for programs that only guests
# need, and whose installation would add services and boot hooks to this machine. With --arm64, the
# packages' dependencies are unpacked too.
set -euo pipefail
shopt -s inherit_errexit

# shellcheck source=scripts/vm/cache.sh
. "$(dirname "$(readlink -f "$0")")/cache.sh"

fill() {
	unpack "${@: -1}" "${@:1:$#-1}"
}

if [ "$1" = --arm64 ]; then
	use_arm64
	plan=$(apt-get "${apt_options[@]}" -s --no-install-recommends install "${@:2}" |
		awk '$1 == "Inst" { print $2 "=" substr($3, 2) }' | sort)
	mapfile -t packages <<<"$plan"
	cached "$cache/userland-arm64-$(sha256sum <<<"$plan" | cut -c1-12)" fill "${packages[@]}"
else
	version=$(field "$1" Version)
	cached "$cache/$1-${version//[~:]/-}" fill "$1"
fi
