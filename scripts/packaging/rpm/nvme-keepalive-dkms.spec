# SPDX-License-Identifier: GPL-2.0
# rpm.sh fills in the version and the date.

Name:           nvme-keepalive-dkms
Version:        @VERSION@
Release:        1
Summary:        NVMe host keep-alive and communication loss recovery (DKMS)
License:        GPL-2.0-only
Group:          System Environment/Kernel
Packager:       The nvme-keepalive developers <nvme-keepalive@example.org>
Source0:        nvme-keepalive-%{version}.tar.gz
BuildArch:      noarch
BuildRequires:  make
Requires:       binutils, bpftool, dwarves, gcc, kmod, make, xz, zstd
Requires:       python3 >= 3.9
Requires:       dkms
Requires(posttrans): dkms
Requires(preun): dkms
Recommends:     kernel-devel
Suggests:       nvme-cli

# Ship no bytecode. The tool's launcher script writes none either.
%global __brp_python_bytecompile %{nil}
%global dkms_name nvme-keepalive/%{version}

%description
Runs keep-alive for NVMe over Fabrics controllers on an unpatched kernel, and
after a lost connection holds writes until the controller can no longer
execute them, so that a delayed write cannot overwrite newer data.

This package has the module's source for DKMS and the nvme-keepalive tool.

%prep
%setup -q -n nvme-keepalive-%{version}

%build

%install
make dkms-source install-tool install-hooks DESTDIR=%{buildroot} PREFIX=%{_prefix}
rm -r %{buildroot}%{_datadir}/initramfs-tools
gzip -9n %{buildroot}%{_mandir}/man1/nvme-keepalive.1

%check
%{buildroot}%{_bindir}/nvme-keepalive --version

%posttrans
# Build in posttrans, not in post. In an upgrade, the old package's preun runs after the new
# package's post, and removes its module.
dkms status %{dkms_name} | grep -q . || dkms add %{dkms_name} || :
for headers in /lib/modules/*/build; do
    [ -e "$headers" ] || continue
    release=$(basename "$(dirname "$headers")")
    dkms status %{dkms_name} -k "$release" | grep -q ': installed' && continue
    dkms install %{dkms_name} -k "$release" ||
        echo "nvme-keepalive is not built for $release, which is unprotected" >&2
done

%preun
dkms remove %{dkms_name} --all || :
if [ "$1" -eq 0 ]; then
    %{_bindir}/nvme-keepalive disable || echo "an initramfs may still have nvme-keepalive" >&2
fi

%files
%license COPYING
%doc README.md Documentation scripts/packaging/examples
%{_bindir}/nvme-keepalive
%{_datadir}/nvme-keepalive
%{_mandir}/man1/nvme-keepalive.1*
%{_prefix}/lib/dracut/modules.d/50nvme-keepalive
%{_prefix}/lib/udev/rules.d/*-nvme-keepalive.rules
%{_usrsrc}/nvme-keepalive-%{version}

%changelog
* @DATE@ The nvme-keepalive developers <nvme-keepalive@example.org> - @VERSION@-1
- Release @VERSION@.
