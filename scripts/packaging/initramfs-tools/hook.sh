#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# After "nvme-keepalive enable", the initramfs loads the module before it looks for the root.
set -e

enabled=/etc/modules-load.d/nvme-keepalive.conf
[ "${1-}" != prereqs ] && grep -qsx 'nvme[-_]keepalive' $enabled || exit 0

# shellcheck source=/dev/null
. /usr/share/initramfs-tools/hook-functions

# shellcheck disable=SC2154 # mkinitramfs sets version.
if modinfo -k "$version" -n nvme_keepalive >/dev/null 2>&1; then
	force_load nvme_keepalive
	[ -e "$DESTDIR$enabled" ] || copy_file config $enabled
else
	echo "W: nvme-keepalive is not built for $version, which is unprotected until it is" >&2
fi
