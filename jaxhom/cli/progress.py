"""Showing how far a solve has come: a bar on a terminal, and otherwise a line now and then."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars

from jaxhom.cli.console import err
from jaxhom.solver.equilibrium.stepwise import Progress, observed

_FIRST_LINE_SECONDS, _LINE_SECONDS = 2.0, 10.0


class Tracker:
    """The state of the load cases of one solve after another."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._cases: dict[int, Progress] = {}
        self._loads, self._began, self._first_steps = 0, 0.0, 0

    def update(self, report: Progress, now: float) -> None:
        if not self._cases or (len(self._cases) == self._loads and all(case.done for case in self._cases.values())):
            self._cases, self._loads, self._began, self._first_steps = {}, report.loads, now, report.steps
        self._cases[report.load] = report

    @property
    def share(self) -> float:
        """Of all the steps that the solve is expected to take."""
        finished = [case.steps for case in self._cases.values() if case.done]
        expected = [_expected_steps(case, max(finished, default=0)) for case in self._cases.values()]
        return self._steps / max(sum(expected) / len(expected) * self._loads, 1)

    def text(self, now: float) -> str:
        running = [case for case in self._cases.values() if not case.done] or [self._cases[max(self._cases)]]
        case, timed = min(running), self._steps - self._first_steps
        left = "..."
        if timed > 0 and self.share > 0:
            left = str(timedelta(seconds=round((now - self._began) / timed * self._steps * (1 / self.share - 1))))
        state = f"load case {case.load + 1} of {case.loads}, step {case.steps}, error {case.error:.1e}"
        return f"{self.title}: {state}, time left {left}"

    @property
    def _steps(self) -> int:
        return sum(case.steps for case in self._cases.values())


def _expected_steps(case: Progress, typical: int) -> float:
    """Those of a finished load case; before there is one, as if the error went on falling at its pace so far."""
    if case.done:
        return case.steps
    fallen = math.log(case.error) / math.log(case.aim) if 0 < case.error < 1 else 0
    return max(typical, 1.1 * case.steps) if typical else case.steps / min(max(fallen, 0.1), 1)


@contextmanager
def showing_progress(title: str) -> Iterator[Tracker]:
    """Report on the solves within. The caller may change the tracker's title between them."""
    tracker, lock = Tracker(title), threading.Lock()
    columns = bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False), bars.BarColumn(None)
    with bars.Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task, due = bar.add_task(title, total=None), time.monotonic() + _FIRST_LINE_SECONDS

        def show(report: Progress) -> None:
            nonlocal due
            with lock:
                now = time.monotonic()
                tracker.update(report, now)
                bar.update(task, description=tracker.text(now), completed=min(tracker.share, 0.999), total=1)
                if now >= due and not err.is_terminal:
                    err.print(tracker.text(now))
                    due = now + _LINE_SECONDS

        with observed(show):
            yield tracker
