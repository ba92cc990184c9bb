"""The progress bar, or where there is no terminal, one line with the time to expect."""

import math
import sys
import threading
import time

from tqdm import tqdm

from jaxfield.engine.compiling import seconds_compiling

_SECONDS_TO_JUDGE_THE_PACE, _SECONDS_WORTH_A_LINE = 5, 60
_BAR_FORMAT = (
    "{percentage:3.0f}% |{bar}| {n:,.0f}/{total:,.0f} {unit}, {elapsed} spent, {remaining} left{postfix}"
)


class Progress:
    """A job's progress, which any thread may report. Use it as a context manager.

    With `show=None` the bar shows in a terminal or a notebook. Elsewhere, as in a batch job's log, a long job
    prints one line with the time to expect.

    Attributes:
        most: The work that the whole job may come to, if it goes in rounds and may stop early.
    """

    def __init__(self, show: bool | None, unit: str = "member-runs") -> None:
        is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        is_shown = is_watched if show is None else show
        self._owes_a_line = show is None and not is_watched
        self._bar = tqdm(
            total=1, unit=unit, disable=not is_shown, delay=0.5, smoothing=0.05, bar_format=_BAR_FORMAT
        )
        self._lock = threading.Lock()
        self._done = self._expected = self.most = 0.0
        self._first_report: tuple[float, float] | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def expect(self, member_runs: int) -> None:
        """Set how much work is left to do."""
        with self._lock:
            self._expected = self._bar.total = max(1, round(self._done) + member_runs)

    def report(self, member_runs: float) -> None:
        """Count work as done, from any thread."""
        with self._lock:
            added = min(member_runs, self._expected - self._done)
            self._done += added
            self._estimate_time_left()
            self._bar.update(added)

    def _estimate_time_left(self) -> None:
        """Once the pace is known, show how long the job may still take."""
        # Compiling doesn't go on at this pace, and a cluster's is done before its first report.
        now = time.monotonic() - seconds_compiling()
        self._first_report = then, done_then = self._first_report or (now, self._done)
        elapsed = now - then
        if elapsed < _SECONDS_TO_JUDGE_THE_PACE or self._done == done_then:
            return
        left = (max(self.most, self._expected) - self._done) * elapsed / (self._done - done_then)
        may_stop_early = self.most > self._expected
        self._bar.set_postfix_str(
            f"up to {format_duration(left)} in all" if may_stop_early else "", refresh=False
        )
        if self._owes_a_line and left > _SECONDS_WORTH_A_LINE:
            self._owes_a_line = False
            print(
                f"Expect {'up to' if may_stop_early else 'about'} {format_duration(left)} more.",
                file=sys.stderr,
                flush=True,
            )


def format_duration(seconds: float) -> str:
    """Return a time that is still to come, rounded up, in the unit that suits it."""
    if seconds < 60:
        return f"{math.ceil(seconds)} s"
    return f"{math.ceil(seconds / 60)} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
