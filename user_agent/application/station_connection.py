"""An open Agent's place in one cell, and its way to that cell's edge."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection

import grpc

from user_agent.application.device import Device
from user_agent.application.slot_work import SlotUser, offload
from user_agent.application.work_stream import WorkStream
from user_agent.connection.client import connect
from user_agent.connection.dialing import Dialer
from whittle_common.program.process import Tasks
from whittle_common.protocol.messages import Welcome
from whittle_common.protocol.work import Opening

log = logging.getLogger("whittle_edge.agent")


class StationConnection:
    """To the first of a dialer's stations that answers. `advance` and `soon` drive the device."""

    def __init__(
        self,
        device: Device,
        dialer: Dialer,
        counting: bool,
        advance: Callable[[], None],
        soon: Callable[[], None],
    ) -> None:
        self._device, self._dialer, self._advance, self._soon = device, dialer, advance, soon
        self._user = SlotUser(device)
        self._client = connect(self._user, dialer, counting=counting, standing=True)
        self._client.on_change, self._client.outlives_server = self._on_change, True
        self.welcome: Welcome | None = None
        """While the device is in the cell."""
        self.refusal: Exception | None = None
        self.contact = asyncio.Event()
        """Set once the station has been reached, has refused, or has been found away."""
        self.spreads = self.logs_refusal = False
        self._streams: list[WorkStream] = []
        """The last is in use. Any other waits for a stopping station's answers."""
        self._channel: grpc.aio.Channel | None = None
        self._calls = Tasks()
        """Those by the slot that are under way."""
        self._tasks = Tasks()
        self._tasks.start(self._attend())

    @property
    def handlers(self) -> Collection[str]:
        """What the station runs, while the device is in its cell."""
        return self.welcome.handlers if self.welcome is not None else ()

    def send(self) -> None:
        """Whatever the device has to say."""
        for stream in self._streams:
            stream.send()
            if stream.link is not None and stream.link.servers is not None:
                self.contact.set()

    def tell_counters(self) -> None:
        self._client.apply(self._client.session.tell_counters)

    def fail(self, error: Exception) -> None:
        self._client.stop(error)

    async def close(self) -> None:
        self._client.on_change = lambda: None
        self._client.stop()
        self._move(None)
        for stream in self._streams:
            stream.stop()
        # A task that has not begun would miss its `finally`, which gives the chunk back.
        await asyncio.sleep(0)
        for call in self._calls:
            call.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def _attend(self) -> None:
        try:
            await self._client.run()
        except Exception as error:
            if self.logs_refusal:
                rest = "open submissions finish locally, and new ones are refused"
                log.error("%s: %s", "a station is given up" if self.spreads else rest, error)
            self.refusal = error
            self._move(None)
        self.contact.set()

    def _heard(self) -> None:
        """With nothing open, the application goes first: it may have its next item ready."""
        (self._advance if self._device.backlog.submissions else self._soon)()

    def _on_change(self) -> None:
        client, user = self._client, self._user
        welcome = client.welcome if client.session.joined and not client.session.finished else None
        if welcome is not self.welcome:
            self._move(welcome)
        # A reload may add a handler, or take one away.
        if welcome is not None and self._streams and (link := self._streams[-1].link):
            link.edge.handlers = welcome.handlers
        if client.link_error or (welcome is not None and not welcome.standing):
            self.contact.set()
        granted, user.granted = user.granted, False
        if not (granted and self._channel and user.edge):
            return
        if chunk := self._device.chunk_for_slot(user.edge, user.bidding, time.monotonic()):
            grant = client.session.grant(0, self._device.name)
            call = self._channel.unary_unary, self._dialer.metadata
            task = self._calls.start(offload(self._device, *call, chunk, user.edge, grant))
            task.add_done_callback(lambda _: self._soon())
            self._soon()

    def _move(self, welcome: Welcome | None) -> None:
        """The way to the edge lasts for as long as the device is in one cell."""
        device, user = self._device, self._user
        for stream in self._streams:
            stream.retire()
        if self._channel is not None:
            self._tasks.start(_close_when_answered(self._channel, set(self._calls)))
        self._streams = [stream for stream in self._streams if stream.link is not None]
        self.welcome, self._channel = welcome, None
        user.move(welcome)
        if welcome is not None and welcome.standing:
            token = self._client.session.hello(0).token
            opening = Opening(welcome.epoch, device.name, token, ahead=True, spreads=self.spreads)
            self._streams.append(
                WorkStream(
                    device,
                    self._dialer,
                    opening,
                    lambda: device.connect(welcome.handlers, user.bidding, user.link),
                    self._heard,
                )
            )
            self._tasks.start(self._streams[-1].run())
        elif user.edge is not None:
            self._channel = self._dialer.channel()
            self._channel.get_state(try_to_connect=True)
        self._soon()


async def _close_when_answered(channel: grpc.aio.Channel, calls: set["asyncio.Task[None]"]) -> None:
    """A station that is draining answers them. With one that is gone, they fail."""
    if calls:
        await asyncio.wait(calls)
    await channel.close()
