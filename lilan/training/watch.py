"""Noticing that a rank has died. NCCL does not within a host, and would wait for it until its time-out.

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

PARTING_SECONDS = 3  # in which a rank may be leaving too, as all do at the end
ABORT_SECONDS = 3  # in which an aborted collective may still raise
KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}  # a silent host counts as dead after 30 s
RANK_BYTES = 4


class Watch:
    """`fault` is set as soon as a peer is gone. A process that then stays stuck is ended, with that one line."""

    def __init__(self, peers: dict[socket.socket, int], abort: Callable[[], None], speaks: bool) -> None:
        self.peers, self.abort, self.speaks = peers, abort, speaks
        self.fault: str | None = None
        self.left = threading.Event()
        for peer in peers:
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name in filter(lambda name: hasattr(socket, name), KEEPALIVE):
                peer.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), KEEPALIVE[name])
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.thread.start()

    def close(self) -> None:
        self.left.set()
        self.thread.join()
        for peer in self.peers:
            peer.close()

    def _watch(self) -> None:
        with selectors.DefaultSelector() as selector:
            for peer, rank in self.peers.items():
                selector.register(peer, selectors.EVENT_READ, rank)
            while not (closed := selector.select(0.05)):
                if self.left.is_set():
                    return
        self.fault = (
            f"rank {closed[0][0].data} has ended, so this run stops. Look at its output. "
            "resume=true goes on from the last checkpoint."
        )
        if self.left.wait(PARTING_SECONDS):
            return
        threading.Thread(target=self.abort, daemon=True).start()  # which may hang too
        if self.left.wait(ABORT_SECONDS):
            return
        if self.speaks:
            print(f"\nerror: {self.fault}", file=sys.stderr, flush=True)
        os._exit(1)  # no exception can reach a thread that waits in a library. Every file is written by a rename


def connected(
    store: distributed.Store, address: str, rank: int, ranks: int, seconds: float
) -> dict[socket.socket, int]:
    """This rank's connections, each with the rank at its other end."""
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
    """Whatever connects without naming a missing rank is dropped."""
    peers: dict[socket.socket, int] = {}
    while missing := set(range(1, ranks)) - set(peers.values()):
        listener.settimeout(max(deadline - time.monotonic(), 1e-3))
        peer, rank = listener.accept()[0], 0
        with suppress(OSError):
            peer.settimeout(5)
            rank = int.from_bytes(peer.recv(RANK_BYTES))
        if rank in missing:
            peers[peer] = rank
        else:
            peer.close()
    return peers
