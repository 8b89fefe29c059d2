# SPDX-License-Identifier: GPL-2.0
"""The harness of make host-test."""
