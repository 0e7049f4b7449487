"""Running a model at many points: compiled where JAX can trace it, and otherwise point by point."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxhom._base.batch import batched
from jaxhom._base.tracing import is_traced
from jaxhom.uq.arrays import detach, namespace
from jaxhom.uq.inputs import Inputs
from jaxhom.uq.outputs import describe_point

Model = Callable[[dict[str, Any]], Any]
Points = Mapping[str, np.ndarray]


class Runner:
    """A model as a function of a batch of points. With `jit=None`, the first batch shows how it can be run."""

    def __init__(self, model: Model, order: Sequence[str], inputs: Inputs, chunk: int, jit: bool | None) -> None:
        if not callable(model):
            raise ValueError(f"The model must be a function of a dict of input values, not {model!r}.")
        self._model, self._order, self._inputs, self.jit = model, order, inputs, jit
        self._one = jax.jit(self.at)
        self._mapped = batched(self._watched, chunk=chunk)
        self._used: list[bool] = []

    def at(self, *row: Any) -> Any:
        """The outputs at one point. JAX sorts a dict's keys; the model gets them in the user's order."""
        values = {**dict(zip(self._inputs.names, row, strict=True)), **self._inputs.constants}
        return self._model({name: values[name] for name in self._order})

    def __call__(self, points: Points, optional: Points | None = None) -> tuple[Any, Any]:
        """The outputs at `points` and at the `optional` ones, along a new first axis.

        An optional point at which the model fails has NaN, and none of them has a derivative.
        """
        first = [points[name] for name in self._inputs.names]
        second = [optional[name] if optional else np.empty(0) for name in self._inputs.names]
        columns, count = [np.concatenate(pair) for pair in zip(first, second, strict=True)], len(first[0])
        trace = self._trace(columns)
        if trace is not None and is_traced(trace.consts):
            # In one batch, a NaN at an optional point would reach the gradient of what the model closes over.
            return self._mapped(*first), detach(self._mapped(*second)) if optional else None
        outputs = None if trace is None else self._mapped(*columns)
        if trace is None or (self.jit is None and not self._saw_its_inputs(columns, outputs)):
            self.jit, outputs = False, self._each(columns, count)
        elif self.jit is None:
            self.jit = True
        if not optional:
            return outputs, None
        outputs = outputs if is_traced(outputs) else jax.device_get(outputs)
        return jax.tree.map(lambda y: y[:count], outputs), jax.tree.map(lambda y: y[count:], outputs)

    def _watched(self, *row: Any) -> Any:
        program = self._one.trace(*row).jaxpr.jaxpr
        read = {id(value) for step in program.eqns for value in step.invars} | set(map(id, program.outvars))
        self._used = [id(value) in read for value in program.invars[-len(row) :]]
        return self._one(*row)

    def _trace(self, columns: list[np.ndarray]) -> Any:
        if self.jit is False:
            return None
        try:
            return jax.make_jaxpr(self._mapped)(*columns)
        except Exception:
            # Other code fails on a tracer in any way. A true fault of the model comes again on plain numbers.
            if self.jit:
                raise
            return None

    def _saw_its_inputs(self, columns: list[np.ndarray], outputs: Any) -> bool:
        """A model that writes an input into a file or a command traces without an error, and then ignores it."""
        if all(self._used) or not any(self._used) or is_traced(outputs):
            return any(self._used)
        for row in (0, -1):
            with suppress(Exception):
                plain = jax.tree.leaves(self.at(*(float(column[row]) for column in columns)))
                for value, batch in zip(plain, map(np.asarray, jax.tree.leaves(outputs)), strict=True):
                    size = 1e-2 * batch.std(axis=0).max() + 1e-5 * np.abs(batch).max()
                    if not np.allclose(value, batch[row], rtol=0, atol=size):
                        return False
        return True

    def _each(self, columns: list[np.ndarray], required: int) -> Any:
        results: list[Any] = []
        for index, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            try:
                # Copied, as a model may return one buffer again and again.
                results.append(jax.tree.map(lambda y: y if is_traced(y) else np.array(y), self.at(*row)))
            except Exception as error:
                if index < required:
                    point = describe_point(dict(zip(self._inputs.names, columns, strict=True)), index)
                    error.add_note(f"The model raised this at {point}.")
                    raise
                results.append(None)
        done = [result for result in results if result is not None]
        if not done and not required:
            return np.full(len(results), np.nan)
        shapes = [jax.tree.map(np.shape, result) for result in done]
        if any(y is None for y in results[:required]) or any(shape != shapes[0] for shape in shapes):
            raise ValueError("The model must return numbers or arrays, of the same shapes at every point.")
        failed = jax.tree.map(lambda y: np.full(y.shape, np.nan, np.float32), done[0])
        return jax.tree.map(lambda *rows: namespace(rows).stack(rows), *(failed if y is None else y for y in results))
