# SPDX-License-Identifier: GPL-2.0
"""What runs inside the virtual machine, for tests, benchmarks and the demo alike."""
