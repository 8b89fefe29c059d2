#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: rpm.sh VERSION
set -euo pipefail

version=$1
package=nvme-keepalive-dkms-$version-1.noarch.rpm
cd "$(dirname "$0")/../.."
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT

mkdir -p "$scratch/SOURCES" build
tar -czf "$scratch/SOURCES/nvme-keepalive-$version.tar.gz" --exclude=__pycache__ \
	--transform "s,^,nvme-keepalive-$version/," \
	Makefile Kbuild COPYING README.md Documentation drivers include scripts
date=$(LC_ALL=C date -u -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}" '+%a %b %d %Y')
sed "s/@VERSION@/$version/g; s/@DATE@/$date/" scripts/packaging/rpm/nvme-keepalive-dkms.spec \
	>"$scratch/package.spec"

# Use --nodeps, because on Debian the RPM database does not know that make is installed.
if ! env -u MAKEFLAGS rpmbuild -bb --nodeps --define "_topdir $scratch" \
	--define "_dbpath $scratch/database" "$scratch/package.spec" &>"$scratch/log"; then
	cat "$scratch/log" >&2
	exit 1
fi
mv "$scratch/RPMS/noarch/$package" build
echo "build/$package"
