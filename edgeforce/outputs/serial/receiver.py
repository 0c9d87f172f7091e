"""Decodes the serial output from any point in the stream, in either format, and counts what was lost."""

from collections import deque
from collections.abc import Iterator

from edgeforce.outputs.serial.frames import (
    FORMATS,
    LONGEST_FRAME,
    SEQUENCE_WRAP,
    AlarmFrame,
    Announcement,
    Data,
    Frame,
    LaterVersionError,
)
from edgeforce.recordings.recording import Channel

_HELD_VALUES = 1_000_000  # bounds the memory for messages that arrive before the channels' names


class Receiver:
    """Messages are held back until every channel has been announced."""

    def __init__(self) -> None:
        self.format: str | None = None
        self.channels: list[Channel] = []
        self.sample_rate = 0.0
        self.messages = self.lost = self.damaged = self.restarts = self.later_version = 0
        self.alarms: deque[AlarmFrame] = deque(maxlen=1000)
        """Alarms that have come on or gone off. Repeats are left out."""
        self._alarms_on: dict[str, int] = {}
        self._unfinished = dict.fromkeys(FORMATS, b"")
        self._announced: dict[int, Announcement] = {}
        self._held: deque[Data] = deque()
        self._previous: Data | None = None

    def feed(self, received: bytes) -> Iterator[Data]:
        """The messages that these bytes complete. While each is yielded, `channels` describes it."""
        for frame in self._frames(received):
            if isinstance(frame, Announcement):
                self._learn(frame)
            elif isinstance(frame, AlarmFrame):
                self._note(frame)
            else:
                self._count(frame)
                self._held.append(frame)
                if len(self._held) * (len(frame.values) + 8) > _HELD_VALUES:
                    self._held.popleft()
                    self.lost += 1
            while self.channels and self._held:
                message = self._held.popleft()
                if len(message.values) == len(self.channels):
                    self.messages += 1
                    yield message
                else:
                    self.lost += 1

    def _frames(self, received: bytes) -> Iterator[Frame]:
        for name, form in FORMATS.items():
            *whole, rest = (self._unfinished[name] + received).split(form.end)
            self._unfinished[name] = rest[-LONGEST_FRAME:]
            for raw in filter(None, whole):
                try:
                    frame = form.decode(raw)
                except LaterVersionError:
                    self.later_version += 1
                except ValueError:
                    self.damaged += name == self.format
                else:
                    self.format = name
                    yield frame

    def _note(self, alarm: AlarmFrame) -> None:
        was_on_since = self._alarms_on.pop(alarm.name, None)
        if alarm.is_on and len(self._alarms_on) < 1000:
            self._alarms_on[alarm.name] = alarm.sample
        if was_on_since != (alarm.sample if alarm.is_on else None):
            self.alarms.append(alarm)

    def _learn(self, news: Announcement) -> None:
        if not (1 <= news.number <= news.count and 0 < news.message_rate <= news.sample_rate):
            self.damaged += 1
            return
        other = next(iter(self._announced.values()), news)
        if self._announced.get(news.number, news) != news or _shared(other) != _shared(news):
            self._announced, self.channels = {}, []
        self._announced[news.number] = news
        if len(self._announced) == news.count:
            self.channels = [Channel(a.name, a.unit) for _, a in sorted(self._announced.items())]
            self.sample_rate = news.sample_rate

    def _count(self, message: Data) -> None:
        previous, self._previous = self._previous, message
        if previous is None:
            return
        if message.sample <= previous.sample:
            self.restarts += 1
            self.lost += len(self._held) + message.sequence
            self._held.clear()
            if message.sequence:  # the new run's first announcements were missed, and the old may not hold
                self._announced, self.channels = {}, []
            return
        missed = (message.sequence - previous.sequence - 1) % SEQUENCE_WRAP
        known = next(iter(self._announced.values()), None)
        if known:
            # A long gap wraps the sequence; the sample index says how often.
            by_index = (message.sample - previous.sample) * known.message_rate / known.sample_rate
            missed += SEQUENCE_WRAP * max(0, round((by_index - missed) / SEQUENCE_WRAP))
        self.lost += missed


def _shared(announcement: Announcement) -> tuple[float, ...]:
    return announcement.count, announcement.sample_rate, announcement.message_rate
