"""One file of TensorBoard's events, which is read after all those that its folder holds already.

TensorBoard reads a folder's files in the order of their names. Its own writer names them by the
second, the host and the process, which misorders a run that is resumed within a second, or on a
host whose clock is behind.
"""

import re
import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

_NAME = re.compile(r"events\.out\.tfevents\.([0-9]{10})\.")


class EventFile:
    """Each event is flushed as it is added, so that a killed run loses none."""

    def __init__(self, folder: Path) -> None:
        matches = (_NAME.match(file.name) for file in folder.iterdir())
        latest = max((int(match[1]) for match in matches if match), default=0)
        second = max(int(time.time()), latest + 1)
        path = folder / f"events.out.tfevents.{second:010d}.neuralflow"
        self._records = RecordWriter(path.open("xb"))
        self._write(Event(file_version="brain.Event:2"))

    def purge_from(self, step: int) -> None:
        """Void the earlier files' events at this step and beyond.

        TensorBoard's Python loader takes a folder's first START for the run's beginning, and purges
        only at later ones. The earlier files may have none, so it is written twice.
        """
        for _ in range(2):
            self._write(Event(step=step, session_log=SessionLog(status=SessionLog.START)))

    def add(self, summary: Summary, step: int) -> None:
        self._write(Event(step=step, summary=summary))

    def close(self) -> None:
        self._records.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())
        self._records.flush()
