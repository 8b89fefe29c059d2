#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Runs all checkers in parallel. A checker fails if it exits with an error or prints anything.
set -euo pipefail

cd "$(dirname "$0")/.."
PATH=/usr/bin:/usr/sbin:/bin:/sbin
kernel_scripts=$(scripts/vm/kernel.sh source)/scripts
running=()

judge() {
	local name=$1 output
	shift
	if output=$("$@" 2>&1) && [ -z "$output" ]; then
		echo "ok   $name"
	else
		printf 'FAIL %s\n%s\n' "$name" "$output"
		return 1
	fi
}

check() {
	judge "$@" &
	running+=($!)
}

# shellcheck disable=SC2317 # check calls it.
check_build() {
	scripts/vm/build.sh "$1" --quick W=1 C=2 && scripts/call_order.py "build/$1"
}

files() {
	git ls-files --cached --others --exclude-standard "$@"
}

mapfile -t c_files < <(files '*.[ch]')
mapfile -t shell_files < <(files '*.sh' .ci/run scripts/vm/guest/init '*/nvme-root' '*/agent' \
	'*/debian/prerm')
mapfile -t python_files < <(files '*.py' scripts/tool/nvme-keepalive '*/block-writer')

# Run checkpatch in its own folder, because it leaves a cache file in the working directory.
mkdir -p build/checkpatch
check checkpatch env -C build/checkpatch "$kernel_scripts/checkpatch.pl" --strict --no-tree \
	--terse --quiet --no-summary --show-types -f "${c_files[@]/#/$PWD/}"
check kernel-doc "$kernel_scripts/kernel-doc" -none -Wall "${c_files[@]}"
for kernel in 6.1 6.12; do
	scripts/vm/kernel.sh $kernel >/dev/null
	# Build from scratch, because an object that is up to date would not repeat its warnings.
	rm -rf build/$kernel
	check "W=1, sparse and call order on $kernel" check_build $kernel
done
check shellcheck shellcheck "${shell_files[@]}"
check flake8 flake8 "${python_files[@]}"
check mypy mypy --no-error-summary
check "mypy for Python 3.9" mypy --no-error-summary --python-version 3.9 scripts/build \
	scripts/tool/nvme{-,_}keepalive

status=0
for job in "${running[@]}"; do
	wait "$job" || status=1
done
exit $status
