# SPDX-License-Identifier: GPL-2.0
"""Runs Python programs in forks of an interpreter that has already started.

In an emulated guest, starting Python and importing the standard library take most of a short
program's time. The server imports only the standard library, so every run imports the program's
own modules afresh.
"""

import functools
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import ExitStack

PRELOADED = ("argparse", "fcntl", "locale", "pathlib", "pkgutil", "random", "shlex", "shutil",
             "struct", "tempfile", "textwrap", "typing")
LONGEST_REQUEST = 1 << 16


@functools.cache
def server() -> socket.socket:
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        subprocess.Popen(["python3", "-m", __name__], stdin=theirs.fileno())
    return ours


def run_forked(command: list[str], typed: str) -> "subprocess.CompletedProcess[str]":
    """As subprocess.run() with captured text. A program that a signal ends is an error."""
    with ExitStack() as stack:
        streams = [stack.enter_context(open(os.memfd_create(name), "w+"))
                   for name in ("stdin", "stdout", "stderr")]
        os.pwrite(streams[0].fileno(), typed.encode(), 0)
        reader, writer = os.pipe()
        status = stack.enter_context(open(reader))
        socket.send_fds(server(), [json.dumps([command, dict(os.environ)]).encode()],
                        [*(stream.fileno() for stream in streams), writer])
        os.close(writer)
        returncode = status.read()
        for stream in streams:
            stream.seek(0)
        stdout, stderr = (stream.read() for stream in streams[1:])
    if not returncode:
        raise RuntimeError(f"{command} ended without an exit status: {stderr}")
    return subprocess.CompletedProcess(command, int(returncode), stdout, stderr)


def run_program(command: list[str]) -> int:
    """Returns the exit status that the interpreter would give."""
    sys.argv, sys.path[0] = command, os.path.dirname(command[0])
    try:
        runpy.run_path(command[0], run_name="__main__")
    except SystemExit as leaving:
        if leaving.code is None or isinstance(leaving.code, int):
            return (leaving.code or 0) & 0xff
        print(leaving.code, file=sys.stderr)
        return 1
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def run_in_child(request: bytes, descriptors: list[int]) -> None:
    *streams, status = descriptors
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    command, environment = json.loads(request)
    os.environ.clear()
    os.environ.update(environment)
    returncode = run_program(command)
    sys.stdout.flush()
    sys.stderr.flush()
    os.write(status, str(returncode).encode())


def serve() -> None:
    for name in PRELOADED:
        importlib.import_module(name)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while True:
        request, descriptors, _, _ = socket.recv_fds(requests, LONGEST_REQUEST, 4)
        if not request:
            return
        if not os.fork():
            try:
                run_in_child(request, descriptors)
            finally:
                os._exit(0)
        for descriptor in descriptors:
            os.close(descriptor)


if __name__ == "__main__":
    serve()
