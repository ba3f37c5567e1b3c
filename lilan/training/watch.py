"""Notice that a rank has died. NCCL does not within a host, and would wait for it until its time-out.

Each rank holds a connection to the first, which the system closes when a process ends in any way.
"""

import os
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import torch.distributed as distributed

from data_gen.base.errors import InputError

PARTING_SECONDS = 3  # This rank gets so long to leave by itself, as all do at the end of a run.
ABORT_SECONDS = 3  # An aborted collective operation gets so long to raise.
KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}  # A silent host counts as dead after 30 s.
RANK_BYTES = 4  # A rank introduces itself by its number, in this many bytes.


class RankWatch:
    """A thread that sets `fault` once another rank is gone, and ends this process if it then stays stuck."""

    def __init__(self, connections: dict[socket.socket, int], abort: Callable[[], None], prints_fault: bool) -> None:
        self.connections, self.abort, self.prints_fault = connections, abort, prints_fault
        self.fault: str | None = None
        self.left = threading.Event()
        for connection in connections:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name in filter(lambda name: hasattr(socket, name), KEEPALIVE):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), KEEPALIVE[name])
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.thread.start()

    def close(self) -> None:
        self.left.set()
        self.thread.join()
        for connection in self.connections:
            connection.close()

    def _watch(self) -> None:
        with selectors.DefaultSelector() as selector:
            for connection, rank in self.connections.items():
                selector.register(connection, selectors.EVENT_READ, rank)
            while not (closed := selector.select(0.05)):
                if self.left.is_set():
                    return
        self.fault = (
            f"rank {closed[0][0].data} has ended, so this run stops. Look at its output. "
            "resume=true goes on from the last checkpoint."
        )
        if self.left.wait(PARTING_SECONDS):
            return
        threading.Thread(target=self.abort, daemon=True).start()  # The abort may hang too.
        if self.left.wait(ABORT_SECONDS):
            return
        if self.prints_fault:
            print(f"\nerror: {self.fault}", file=sys.stderr, flush=True)
        # No exception can reach a thread that waits in a library. Files are safe, as each is written by a rename.
        os._exit(1)


def connected(
    store: distributed.Store, address: str, rank: int, ranks: int, seconds: float
) -> dict[socket.socket, int]:
    """Connect every rank to the first, and return this rank's connections with the rank at each other end."""
    try:
        if rank > 0:
            first = socket.create_connection((address, int(store.get("watch"))), seconds)
            first.sendall(rank.to_bytes(RANK_BYTES))
            return {first: 0}
        with _listener(address) as listener:
            store.set("watch", str(listener.getsockname()[1]))
            return _accepted(listener, ranks, time.monotonic() + seconds)
    except OSError as error:
        raise InputError(f"the ranks cannot connect to rank 0 at {address} ({error}). Check the network.") from None


def _listener(address: str) -> socket.socket:
    if address in ("127.0.0.1", "localhost"):
        return socket.create_server(("127.0.0.1", 0))
    if socket.has_dualstack_ipv6():
        return socket.create_server(("", 0), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(("", 0))


def _accepted(listener: socket.socket, ranks: int, deadline: float) -> dict[socket.socket, int]:
    """Accept a connection from each other rank, and drop any that does not name a missing rank."""
    connections: dict[socket.socket, int] = {}
    while missing := set(range(1, ranks)) - set(connections.values()):
        listener.settimeout(max(deadline - time.monotonic(), 1e-3))
        connection, rank = listener.accept()[0], 0
        with suppress(OSError):
            connection.settimeout(5)
            rank = int.from_bytes(connection.recv(RANK_BYTES))
        if rank in missing:
            connections[connection] = rank
        else:
            connection.close()
    return connections
