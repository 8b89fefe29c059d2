# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# To be sourced: a cache of Debian packages that are unpacked, never installed.

cache=${NKA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nvme-keepalive}
PATH=$PATH:/usr/sbin:/sbin

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 1; }

apt_options=(-o APT::Sandbox::User="$(id -un)")

# From now on, look at arm64's packages. Their lists are private, and apt's own state stays.
use_arm64() {
	local state=$cache/apt-arm64 version

	version=$(field linux-image-6.12-amd64 Version)
	mkdir -p "$state"/{lists,archives}/partial
	apt_options+=(-o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
		-o Dir::State::Lists="$state/lists" -o Dir::State::status=/dev/null
		-o Dir::Cache="$state")
	# They are as fresh as this machine's if both have the same kernel.
	[ "$(field linux-image-6.12-arm64 Version 2>/dev/null)" = "$version" ] ||
		flock "$state.lock" apt-get "${apt_options[@]}" -q update >&2
}

field() {
	apt-cache "${apt_options[@]}" show --no-all-versions "$1" 2>/dev/null | sed -n "s/^$2: //p" | grep . ||
		die "apt has no package $1: it takes Debian 12 with its security archive and current lists"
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

# cached DIR COMMAND...: fill DIR once. The stamp makes an interrupted fill start over.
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
