"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from hlsvi.compute.errors import HlsviError

Detail = dict[str, Any]  # a job, as Batch's DescribeJobs and its events give it


class Refused(HlsviError):
    """The engine answered that it did not take the job."""

    def __init__(self, message: str, *, throttled: bool) -> None:
        super().__init__(message)
        self.throttled = throttled


@dataclass(frozen=True)
class Submission:
    name: str
    plan_location: str
    jobs: int
    vcpus: int
    memory_mb: int
    timeout_seconds: int
    job_definition: str | None


@dataclass(frozen=True)
class Message:
    body: str
    handle: str


class Engine(ABC):
    # How long after a submission began that `find` is sure to see it, if it ever will.
    submit_grace: timedelta
    # How long `hlsvi run` rests when there is nothing to do.
    poll_seconds: float
    # Whether jobs run in the images of job definitions, and not in this installation.
    runs_images = True

    @abstractmethod
    def submit(self, submission: Submission) -> str:
        """Return the job's id. After any error but Refused, the job may or may not exist."""

    @abstractmethod
    def find(self, name: str) -> str | None:
        """The id of the first job with this name, in any status."""

    @abstractmethod
    def describe(self, job_ids: Sequence[str]) -> list[Detail]:
        """Jobs that the engine does not know are left out."""

    @abstractmethod
    def terminate(self, job_id: str, reason: str) -> None: ...

    @abstractmethod
    def receive(self, limit: int) -> list[Message]:
        """State-change events. Each comes again until it is acknowledged."""

    @abstractmethod
    def acknowledge(self, messages: Sequence[Message]) -> None: ...

    @abstractmethod
    def pin(self, job_definition: str | None) -> str | None:
        """The exact revision that this name, or the default one, stands for now."""

    def owns(self, detail: Detail) -> bool:
        """Whether the job ran on our queue."""
        return True

    def has_news(self) -> bool:
        """Whether events wait that no webhook announces."""
        return False

    def clean(self, before: datetime) -> None:  # noqa: B027
        """Remove what the engine keeps on this machine about jobs that had finished by then."""

    def close(self) -> None:  # noqa: B027
        """Stop the engine's processes on this machine. Their jobs go back to the queue."""
