# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Source this file. It keeps a cache of Debian packages, which are unpacked and never installed.

cache=${NKA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nvme-keepalive}
PATH=$PATH:/usr/sbin:/sbin

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 1; }

needs="it takes Debian 12 with its security archive and current lists"
apt_options=(-o APT::Sandbox::User="$(id -un)")

# Makes later apt commands see arm64's packages. The arm64 lists are kept in the cache, so the
# system's apt state does not change.
use_arm64() {
	local state=$cache/apt-arm64 version

	version=$(field linux-source-6.12 Version)
	mkdir -p "$state"/{lists,archives}/partial
	apt_options+=(-o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
		-o Dir::State::Lists="$state/lists" -o Dir::State::status=/dev/null
		-o Dir::Cache="$state")
	# Update the arm64 lists, unless they have the same kernel version as this machine's lists.
	[ "$(field linux-source-6.12 Version 2>/dev/null)" = "$version" ] ||
		flock "$state.lock" apt-get "${apt_options[@]}" -q update >&2
}

# field PACKAGE NAME: prints one field of the package's record in apt.
field() {
	apt-cache "${apt_options[@]}" show --no-all-versions "$1" 2>/dev/null | sed -n "s/^$2: //p" | grep . ||
		die "apt has no package $1: $needs"
}

# newest_release SERIES FLAVOUR: prints the newest kernel release whose headers apt has. It does not
# follow the metapackages: until an update has been signed, they name headers that have already left
# the archive.
newest_release() {
	apt-cache "${apt_options[@]}" pkgnames "linux-headers-$1." | sort -V |
		sed -nE "s/^linux-headers-([0-9.]+(-|\\+deb)[0-9]+-$2)\$/\\1/p" | tail -n 1 | grep . ||
		die "apt has no Linux $1 for $2: $needs"
}

image_package() {
	if (field "linux-image-$1" Version &>/dev/null); then
		echo "linux-image-$1"
	else
		echo "linux-image-$1-unsigned"
	fi
}

unpack() {
	local into=$1 deb
	shift
	say "fetching $*"
	(cd "$into" && apt-get "${apt_options[@]}" -q download "$@" >&2)
	for deb in "$into"/*.deb; do
		dpkg-deb -x "$deb" "$into"
		rm "$deb"
	done
}

# cached DIR COMMAND...: runs "COMMAND... DIR" once to fill DIR, and prints DIR. The .complete stamp
# is written last, so an interrupted fill starts over.
cached() {
	local dir=$1
	shift
	mkdir -p "$cache"
	(
		flock 9
		[ -e "$dir/.complete" ] && exit
		rm -rf "$dir"
		mkdir "$dir"
		"$@" "$dir"
		touch "$dir/.complete"
	) 9>"$dir.lock"
	echo "$dir"
}
