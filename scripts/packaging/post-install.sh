#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: post-install.sh RELEASE
#
# DKMS runs this script after installing the module for a kernel. The script refreshes that kernel's
# initramfs, which exists already if the module was upgraded, or if the headers were installed after
# the kernel image.
tool=@TOOL@
[ ! -x $tool ] || exec $tool refresh "$1"
