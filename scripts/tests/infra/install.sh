#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: install.sh VERSION
#
# Installs in a disposable Debian, in each documented way. Every module that
# results protects a write in a guest, and every removal leaves nothing behind.
# Clones hold only what has been committed.
set -euo pipefail

version=$1
cd "$(dirname "$0")/../../.."
top=$PWD
# shellcheck source=scripts/vm/cache.sh
. scripts/vm/cache.sh
[ "$(id -u)" = 0 ] || { echo "install.sh: a chroot takes root" >&2; exit 1; }
scratch=$(mktemp -d /var/tmp/nvme-keepalive.XXXXXX)
trap 'rm -rf --one-file-system "$scratch"' EXIT
root=$scratch/root
passed=0

inside() {
	echo "+ $*"
	# shellcheck disable=SC2016
	unshare --mount sh -ec 'mount -t proc proc "$1/proc"; exec chroot "$@"' - "$root" \
		env -i PATH=/usr/local/bin:/usr/bin:/usr/sbin DEBIAN_FRONTEND=noninteractive INITRD=No \
		sh -ec "$*" &>"$scratch/log" || { cat "$scratch/log"; exit 1; }
}

apt_install() {
	inside "apt-get install -y --no-install-recommends $*"
}

release() {
	newest_release "$1" amd64
}

install_kernel() {
	apt_install "$(image_package "$(release "$1")")" "linux-headers-$(release "$1")"
}

protects() {
	local module
	module=$(chroot "$root" /usr/sbin/modinfo -k "$(release "$1")" -n nvme-keepalive)
	inside "nvme-keepalive --version | grep -F $version"
	scripts/vm/run.py -k "$1" --module "$root$module" stale_write.firewall hand_back.unload
	passed=$((passed + 1))
}

is_gone() {
	if find "$root"/{usr,etc,var/lib/dkms} -iname '*nvme[-_]keepalive*' | grep . ||
		grep keepalive "$root"/lib/modules/*/modules.dep; then
		echo "install.sh: that was left behind" >&2
		exit 1
	fi
	passed=$((passed + 1))
}

echo "Making a Debian system from this machine's package sources"
# Only the files that apt reads: renaming one is how a source is turned off.
mapfile -t sources < <(find /etc/apt/sources.list* -type f \( -name '*.list' -o -name '*.sources' \))
apt-config dump | grep -E '^Acquire::https?::' >"$scratch/apt.conf" || true
mmdebstrap --quiet --variant=apt --include=ca-certificates --aptopt="$scratch/apt.conf" \
	"$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$root" "${sources[@]}"
inside apt-get update

echo "From the package, and through a kernel upgrade"
cp "build/nvme-keepalive-dkms_${version}_all.deb" "$root/tmp"
install_kernel 6.1
apt_install "/tmp/*.deb"
protects 6.1
install_kernel 6.12
protects 6.12
inside apt-get purge -y nvme-keepalive-dkms
is_gone

echo "From a clone"
git clone -q --bare --no-local "$top" "$root/srv/origin.git"
apt_install git
inside git clone file:///srv/origin.git /srv/clone
inside make -C /srv/clone dkms-install "KVER=$(release 6.12)"
protects 6.12
inside make -C /srv/clone dkms-uninstall
is_gone

# A single uninstall has to undo the installs for both kernels.
for kernel in 6.12 6.1; do
	make_for="make -C /srv/clone KDIR=/lib/modules/$(release "$kernel")/build"
	inside "$make_for clean && $make_for && $make_for install"
done
protects 6.1
inside "$make_for uninstall"
is_gone

echo "$passed passed, 0 failed"
