# SPDX-License-Identifier: GPL-2.0
"""The nvme-keepalive command. This package must keep working on Python 3.9."""
