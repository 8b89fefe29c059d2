#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: features.sh COMPILER [FLAG...]
#
# Prints a header with NKA_HAVE_<NAME> for each features/<name>.c that compiles.
set -eu

probes=$(dirname "$0")/features

if ! "$@" -fsyntax-only "$probes/must_pass.c" >&2; then
	echo "nvme-keepalive: cannot build: nvme-core's declarations do not compile" >&2
	exit 1
fi

echo "/* Generated. Do not edit. */"
for probe in "$probes"/*.c; do
	name=$(basename "$probe" .c)
	if [ "$name" = must_pass ] || ! "$@" -fsyntax-only "$probe" 2>/dev/null; then
		continue
	fi
	if [ "$name" = must_fail ]; then
		echo "nvme-keepalive: cannot build: $1 accepts a probe that must fail" >&2
		exit 1
	fi
	echo "#define NKA_HAVE_$(echo "$name" | LC_ALL=C tr '[:lower:]' '[:upper:]') 1"
done
