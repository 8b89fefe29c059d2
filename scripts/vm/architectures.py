# SPDX-License-Identifier: GPL-2.0
"""What differs between the machines that QEMU plays."""

from typing import NamedTuple


class Architecture(NamedTuple):
    name: str               # as uname has it
    machine: list[str]
    parameters: str
    results_port: str       # the guest's name for the character device "results"
    options: list[str]      # without which that machine is of no use
    quick_boot: str = ""    # more parameters, for tests in virtual time


# Without RDRAND, the kernel spins for a second to gather entropy. -seed keeps runs repeatable.
X86_64 = Architecture(
    "x86_64", ["-cpu", "qemu64,+rdrand", "-seed", "1", "-serial", "chardev:results"],
    "console=ttyS0 reboot=t tsc=reliable no_timer_check", "/dev/ttyS1", ["SERIAL_8250_CONSOLE"],
    # Calibrating the local timer takes a third of such a boot. The HPET needs no calibration.
    quick_boot="nolapic_timer")
# This processor has BTI and pointer authentication, which a redirection has to satisfy.
ARM64 = Architecture(
    "aarch64", ["-M", "virt", "-cpu", "max,pauth-impdef=on,sve=off,sme=off",
                "-device", "pci-serial,chardev=results"],
    "console=ttyAMA0", "/dev/ttyS0",
    ["SERIAL_AMBA_PL011_CONSOLE", "SERIAL_8250_PCI", "PCI_HOST_GENERIC"])
