# SPDX-License-Identifier: GPL-2.0
"""The Debian and RPM packages, without installing either on this machine."""

import os

from guest.cases import case

from ..lib.building import checkout, on_host, succeeds
from ..lib.checks import equal

IN_BOTH = ["/dkms.conf", "/post-install.sh", "/Kbuild", "bin/nvme-keepalive",
           "man1/nvme-keepalive.1.gz", "examples/71-nvme-keepalive.rules",
           "examples/nvme-keepalive-settle@.service", "rules.d/00-nvme-keepalive.rules",
           "rules.d/99z-nvme-keepalive.rules", "50nvme-keepalive/module-setup.sh"]


def check_contents(listing, *more):
    equal([name for name in [*IN_BOTH, *more] if name not in listing], [])
    # Whatever could load the module is the administrator's to add.
    equal([name for name in ("/etc/", "modules-load.d", "modprobe.d") if name in listing], [])


@case(**on_host)
def package_passes_lintian(scratch):
    tree = checkout(scratch)
    succeeds("make", "deb", cwd=tree)
    [package] = tree.glob("build/nvme-keepalive-dkms_*_all.deb")
    succeeds("lintian", "--fail-on", "error,warning", package)
    check_contents(succeeds("dpkg-deb", "--contents", package), "hooks/nvme-keepalive")


@case(**on_host)
def package_passes_rpmlint_and_installs(scratch):
    """Into a root and a database of its own, where its scripts have no DKMS to call."""
    tree, root = checkout(scratch), scratch / "root"
    succeeds("make", "rpm", cwd=tree)
    [package] = tree.glob("build/nvme-keepalive-dkms-*.noarch.rpm")
    assert " 0 errors, 0 warnings" in succeeds(
        "rpmlint", "-c", tree / "scripts/packaging/rpm/rpmlint.toml", package)

    as_root = ["unshare", "--map-root-user"] if os.geteuid() else []
    rpm = [*as_root, "rpm", "--root", root, "--dbpath", "/database"]
    succeeds(*rpm, "--install", "--nodeps", "--noscripts", package)
    check_contents(succeeds(*rpm, "--query", "--list", "nvme-keepalive-dkms"))
    version = succeeds(*rpm, "--query", "--queryformat", "%{VERSION}", "nvme-keepalive-dkms")
    equal(succeeds("python3", root / "usr/bin/nvme-keepalive", "--version").split()[1], version)
    succeeds(*rpm, "--erase", "--noscripts", "nvme-keepalive-dkms")
    equal(list(root.glob("usr/**/*nvme?keepalive*")), [])
