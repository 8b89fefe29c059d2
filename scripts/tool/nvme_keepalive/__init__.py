# SPDX-License-Identifier: GPL-2.0
"""The nvme-keepalive command. It runs on Python 3.9."""
