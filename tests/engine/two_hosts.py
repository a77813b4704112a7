"""Run a command twice, as hosts 0 and 1. Start this inside new network and host-name namespaces."""

import fcntl
import socket
import struct
import subprocess
import sys

SET_INTERFACE_FLAGS, UP = 0x8914, 1
SECONDS = 150

assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
with socket.socket() as handle:
    fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
# The collectives listen on the address of the host's name.
socket.sethostname("localhost")

shared = [*sys.argv[1:], "--coordinator", "localhost:12355", "--processes", "2", "--index"]
hosts = [subprocess.Popen([*shared, index], stdout=subprocess.PIPE, text=True) for index in "01"]
try:
    for host in hosts:
        print(host.communicate(timeout=SECONDS)[0])
finally:
    for host in hosts:
        host.kill()
sys.exit(any(host.returncode for host in hosts))
