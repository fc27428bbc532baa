"""An agent written straight against the .proto, free to break every rule."""

import os
import queue
import struct

import grpc

from tests.support import PATIENCE_S
from whittle_common.protocol import whittle_edge_pb2 as pb

ATTEND = "/whittle_edge.v1.BaseStation/Attend"
OFFLOAD = "/whittle_edge.v1.BaseStation/Offload"
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]


def doubles(*values):
    return struct.pack(f"<{len(values)}d", *values)


class RawAgent:
    def __init__(self, address, credentials=None):
        self.channel = (
            grpc.secure_channel(address, credentials, OPTIONS)
            if credentials
            else grpc.insecure_channel(address, OPTIONS)
        )
        self._outgoing = queue.SimpleQueue()
        attend = self.channel.stream_stream(
            ATTEND, response_deserializer=pb.StationMessage.FromString
        )
        self.call = attend(iter(self._outgoing.get, None), timeout=PATIENCE_S)
        self.token = os.urandom(16)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._outgoing.put(None)
        self.channel.close()

    def send(self, data=None, **message):
        self._outgoing.put(pb.AgentMessage(**message).SerializeToString() if data is None else data)

    def hello(self, *names):
        self.send(hello=pb.Hello(names=names, token=self.token))
        return self

    def join(self, *names):
        welcome = self.hello(*names).next("welcome")
        self.epoch, self.slot = welcome.epoch, welcome.slot
        return self

    def report(self, **fields):
        usual = {"epoch": self.epoch, "slot": self.slot, "bidding": b"\1", "bids": doubles(1)}
        self.send(report=pb.Report(**usual | fields))

    def next(self, kind):
        return next(getattr(message, kind) for message in self.call if message.HasField(kind))

    def decision(self):
        decision = self.next("decision")
        self.slot = decision.next_slot
        return decision

    def ending(self):
        """The status with which the server ends the stream."""
        try:
            for _ in self.call:
                pass
        except grpc.RpcError:
            pass
        return self.call.code(), self.call.details()
