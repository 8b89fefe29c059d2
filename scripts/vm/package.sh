#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: package.sh NAME
#
# Prints the directory in which a package is unpacked. For programs that only
# guests need, and whose installation would add services and boot hooks.
set -euo pipefail
shopt -s inherit_errexit

# shellcheck source=scripts/vm/cache.sh
. "$(dirname "$(readlink -f "$0")")/cache.sh"

fill() {
	unpack "$2" "$1"
}

version=$(field "$1" Version)
cached "$cache/$1-${version//[~:]/-}" fill "$1"
