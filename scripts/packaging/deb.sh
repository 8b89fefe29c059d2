#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: deb.sh VERSION
#
# Builds the package from a copy of the tree, because debhelper wants debian/ at its top.
set -euo pipefail

version=$1
cd "$(dirname "$0")/../.."
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
tree=$scratch/tree

mkdir -p "$tree" build
cp -r Makefile Kbuild README.md Documentation drivers include scripts scripts/packaging/debian "$tree"
cat >"$tree/debian/changelog" <<EOT
nvme-keepalive ($version) unstable; urgency=medium

  * Release $version.

 -- $(sed -n 's/^Maintainer: //p' "$tree/debian/control")  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
EOT

if ! (cd "$tree" && env -u MAKEFLAGS dpkg-buildpackage -b -d -us -uc) &>"$scratch/log"; then
	cat "$scratch/log" >&2
	exit 1
fi
mv "$scratch/nvme-keepalive-dkms_${version}_all.deb" build
echo "build/nvme-keepalive-dkms_${version}_all.deb"
