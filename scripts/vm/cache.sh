# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# To be sourced: a cache of Debian packages that are unpacked, never installed.

cache=${NKA_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/nvme-keepalive}
PATH=$PATH:/usr/sbin:/sbin

say() { echo "${0##*/}: $*" >&2; }
die() { say "$@"; exit 1; }

field() {
	apt-cache show --no-all-versions "$1" 2>/dev/null | sed -n "s/^$2: //p" | grep . ||
		die "apt has no package $1: it takes Debian 12 with its security archive and current lists"
}

unpack() {
	local into=$1 deb
	shift
	say "fetching $*"
	(cd "$into" && apt-get -q -o APT::Sandbox::User="$(id -un)" download "$@" >&2)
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
