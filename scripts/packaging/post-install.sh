#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: post-install.sh RELEASE
#
# DKMS runs this once it has installed the module for a kernel. That kernel's initramfs
# can exist already: after an upgrade of the module, or if the headers came after the image.
tool=@TOOL@
[ ! -x $tool ] || exec $tool refresh "$1"
