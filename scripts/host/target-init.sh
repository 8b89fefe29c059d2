#!/bin/busybox sh
# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=dash
#
# The target's init. Ports 1 and 2 are TCP on links 1 and 2, and ports 11 and 12 are RDMA.
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do
	insmod "$module"
done
mount -t configfs configfs /sys/kernel/config
cd /sys/kernel/config/nvmet || exit

subsystem() {
	local folder=subsystems/nqn.2026-01.com.example:array$1

	mkdir "$folder" "$folder/namespaces/1"
	echo 1 >"$folder/attr_allow_any_host"
	echo "serial$1" >"$folder/attr_serial"
	printf %s "$2" >"$folder/namespaces/1/device_path"
	echo "00000000-0000-4000-8000-00000000000$1" >"$folder/namespaces/1/device_uuid"
	echo 1 >"$folder/namespaces/1/enable"
}

port() {
	mkdir "ports/$1"
	echo "$2" >"ports/$1/addr_trtype"
	echo ipv4 >"ports/$1/addr_adrfam"
	echo "$3" >"ports/$1/addr_traddr"
	echo 4420 >"ports/$1/addr_trsvcid"
}

subsystem 1 /dev/vda
subsystem 2 /dev/vdb
for link in 1 2; do
	address=192.0.2.$((16 * link + 1))
	ip addr add "$address/28" dev "eth$((link - 1))"
	ip link set "eth$((link - 1))" up
	port $link tcp "$address"
	port 1$link rdma "$address"
	ln -s "$PWD/subsystems/nqn.2026-01.com.example:array1" "ports/$link/subsystems/"
done
exec agent
