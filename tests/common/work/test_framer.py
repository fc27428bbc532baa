"""An upload or a result that is of no more use stops, and the stream goes on."""

from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol.frames import Framer
from whittle_common.protocol.work import Answer, Bid, Delivery, Release
from whittle_common.work.batches import BatchResult, Job, Loss

LARGE = bytes(1_000_000)


def carry(sender, receiver, alter=lambda frame: frame):
    """Returns the messages, and the bytes that they took."""
    frames = list(iter(lambda: sender.take_frame(0.0), None))
    return [m for frame in frames for m in receiver.read(alter(frame), 1.0)], sum(map(len, frames))


def to_the_end(sender, receiver):
    messages, size_bytes = [], 0
    while sender.unsent_messages:
        got, took = carry(sender, receiver)
        messages, size_bytes = messages + got, size_bytes + took
        carry(receiver, sender)
    return messages, size_bytes


def two_uploads(alter=lambda frame: frame):
    device, station = Framer(), Framer()
    device.put(Delivery(1, Job("work", [LARGE], 1.0)))
    device.put(Delivery(2, Job("work", [b"next"], 1.0)))
    carry(device, station)
    station.put(Answer(1, Loss.SLOW_UPLOAD, 0.0))
    carry(station, device, alter)
    return device, station


def test_an_upload_stops_midway_once_its_grant_has_ended():
    device, station = two_uploads()
    messages, size_bytes = to_the_end(device, station)
    assert [message.job.items for message in messages] == [[], [b"next"]]
    assert size_bytes < 1000 and device.backlog_bytes == 0


def test_a_peer_that_cannot_forget_pieces_gets_the_whole_message():
    def as_released(data):
        frame = pb.WorkFrame.FromString(data)
        frame.takes_cancelled = False
        return frame.SerializeToString()

    messages, _ = to_the_end(*two_uploads(as_released))
    assert [message.job.items for message in messages] == [[LARGE], [b"next"]]


def test_a_result_stops_when_its_device_gives_it_up():
    device, station = Framer(), Framer()
    device.put(Bid(None, 0))
    carry(device, station)
    station.put(Answer(1, BatchResult([LARGE], 0.0), 0.0))
    carry(station, device)
    device.put(Release(1))
    carry(device, station)
    [answer], size_bytes = to_the_end(station, device)
    assert answer.outcome is Loss.EXPIRED and size_bytes < 1000


def test_a_message_that_has_no_room_goes_by():
    device, station = Framer(), Framer()
    device.put(Delivery(1, Job("work", [LARGE], 1.0)))
    device.put(Delivery(2, Job("work", [b"next"], 1.0)))
    messages = []
    while device.unsent_messages:
        messages += carry(device, station)[0]
        station.keep_at_most(4)
        carry(station, device)
    assert [message.grant for message in messages] == [2]
