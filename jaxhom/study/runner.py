"""Running tasks here or on workers, and recalling those that an interrupted run has finished."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

from jaxhom._base.workers import run_tasks
from jaxhom.study.engines import Block, blank_response, evaluate
from jaxhom.study.journal import Journal
from jaxhom.study.problem import Problem
from jaxhom.study.properties import Response
from jaxhom.study.tasks import Task

Job = tuple[Problem, Task]


@dataclass(frozen=True)
class Runner:
    journal: Journal | None
    workers: int | None
    scheduler: str | None
    status: Callable[[str], None]
    """Tells the user what the study is doing once its nodes are finished."""

    def recall(self, jobs: Sequence[Job]) -> dict[int, Block]:
        """The blocks of those jobs that are finished already, by their places."""
        found = (self.journal.recall(*job) for job in jobs) if self.journal else ()
        return {index: block for index, block in enumerate(found) if block is not None}

    def run(self, jobs: Sequence[Job], finished: Callable[[int], None] = lambda index: None) -> list[Block]:
        """The block of every job. `finished` is called with the place of each that had to be run."""
        blocks = self.recall(jobs)
        missing = [index for index in range(len(jobs)) if index not in blocks]
        remaining = (jobs[index] for index in missing)
        results = run_tasks(_evaluate, remaining, workers=self.workers, scheduler=self.scheduler, per_device=True)
        with closing(results):
            for position, block in results:
                blocks[index := missing[position]] = block
                if self.journal:
                    self.journal.keep(*jobs[index], block)
                finished(index)
        return [blocks[index] for index in range(len(jobs))]


def gather(problem: Problem, done: Sequence[tuple[Task, Block]], packings: int, count: int) -> Response:
    """The response at `count` points of each packing; NaN where no task has found it."""
    response = blank_response(problem, packings, count)
    for task, block in done:
        for kind, values in block.response.items():
            response[kind][task.packing, task.rows] = values
    return response


def _evaluate(job: Job) -> Block:
    return evaluate(*job)
