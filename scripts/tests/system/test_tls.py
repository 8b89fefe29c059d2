# SPDX-License-Identifier: GPL-2.0
"""NVMe/TCP over the kernel's TLS, which changes how a socket sends, queues and closes."""

import socket
from contextlib import suppress

from guest import host, relay, tls
from guest.cases import case, discover
from guest.system import Skip, now, read, wait_for
from guest.target import TCP_ADDRESS

from ..lib.checks import equal, tool_json
from ..lib.setups import K

# Cases of other files that depend on the socket. A name without a dot stands for all its variants.
REPEATED = {
    "hold.test_stale_write": ["stale_write_lands_without_the_module.firewall", "stale_write",
                              "stale_write_on.one_path", "stale_write_larger_than_a_capsule",
                              "stale_write_with"],
    "hold.test_retransmission": ["host_stops_retransmitting",
                                 "packets_queued_in_the_host_are_waited_for"],
    "fast_recovery.test_fast_recovery": ["immediate_reset"],
    "tool.test_probe": ["probe_of_the_real_target"],
}


def repeated_cases():
    for file, names in REPEATED.items():
        cases = discover([f"tests.{file}"])
        for name in names:
            found = [each for each in cases if name in (each.name, each.name.split(".")[0])]
            assert found, f"{file} has no case {name}"
            yield from found


def replace(rig, owner, name, value):
    rig.undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def use_tls(rig):
    """Between the host and the relay, for every connection of this case."""
    key, plain_connect, plain_connection = tls.start(), host.connect, relay.Connection

    def connect(*flags, **options):
        ctrl = plain_connect("tls", *flags, tls_key=key, **options)
        equal(int(read(ctrl.folder / "tls_key"), 16), key)
        return ctrl

    def connection(path, sock):
        # The host may have closed already.
        with suppress(OSError):
            tls.encrypt(sock)
        return plain_connection(path, sock)

    def receive(sock):
        """The kernel gives a TLS record no time of arrival."""
        return sock.recv(1 << 16, socket.MSG_DONTWAIT), now()

    replace(rig, host, "connect", connect)
    replace(rig, relay, "Connection", connection)
    replace(rig, relay, "receive", receive)


def encrypting_sockets():
    counters = dict(line.split() for line in read("/proc/net/tls_stat").splitlines())
    return int(counters["TlsCurrTxSw"])


def need_digests(rig):
    """Tried before the module is loaded."""
    try:
        rig.connect(rig.path(), K, "hdr_digest", "data_digest").delete()
    except OSError:
        raise Skip("this kernel's own driver cannot connect with digests over TLS") from None


@case({each.name.replace(".", "_"): each for each in repeated_cases()}, ("6.12",), guest="tls",
      repeats=("stale_write_io_timeout", "stale_write_reset", "stale_write_core_reset",
               "host_stops_retransmitting_timeout_passthrough_write",
               "host_stops_retransmitting_delete_plain_write",
               "host_stops_retransmitting_reset_plain_write"))
def over_tls(rig, repeated):
    use_tls(rig)
    if repeated.name.endswith(".digests"):
        need_digests(rig)
    repeated.body(rig)


@case(kernels=("6.12",), guest="tls")
def encrypted_sockets_are_found_and_released(rig):
    """The module is loaded after the connect, and the kernel's target is the other end."""
    key = tls.start()
    address = {"traddr": TCP_ADDRESS[0], "trsvcid": TCP_ADDRESS[1]}
    rig.target.subsystem()
    rig.target.port(trtype="tcp", adrfam="ipv4", **address, tsas="tls1.3")
    ctrl = host.connect("tls", transport="tcp", **address, tls_key=key, keep_alive_tmo=K)
    ctrl.disk().write(0, b"A", 64)
    assert encrypting_sockets()
    host.load()
    wait_for(lambda: ctrl["self_check"] == "passed")
    result, status = tool_json("probe", ctrl.device, "--yes")
    equal((result["conclusive"], result["covered"], status), (True, True, 0))
    rig.delete_controllers()
    wait_for(lambda: not encrypting_sockets())
