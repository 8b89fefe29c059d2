#!/bin/sh
# SPDX-License-Identifier: GPL-2.0

modprobe -b nvme_keepalive || warn "nvme-keepalive did not load: fabrics writes are NOT protected"
