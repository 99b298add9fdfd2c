"""Finds, under Triton's interpreter, the memory faults that would only show on a device.

The interpreter runs a program's threads in lockstep and its programs in turn, so a missing barrier
changes no result there. This records every address instead.
"""

import torch
from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder


class Watch:
    """Collects ``faults``: accesses outside the arguments, and those that could race."""

    def __init__(self, monkeypatch):
        self.faults, self.accesses = set(), 0
        self._before(monkeypatch, InterpretedFunction, "run", self._launch)
        self._before(monkeypatch, InterpreterBuilder, "set_grid_idx", self._program)
        self._before(monkeypatch, InterpreterBuilder, "create_barrier", self._barrier)
        self._before(monkeypatch, InterpreterBuilder, "create_masked_load", self._load)
        self._before(monkeypatch, InterpreterBuilder, "create_masked_store", self._store)

    @staticmethod
    def _before(monkeypatch, owner, name, hook):
        original = getattr(owner, name)

        def watched(instance, *args, **options):
            hook(*args)
            return original(instance, *args, **options)

        monkeypatch.setattr(owner, name, watched)

    def _launch(self, *arguments):
        tensors = [t for t in arguments if isinstance(t, torch.Tensor)]
        self._free = {t.data_ptr() + k * t.element_size() for t in tensors for k in range(t.numel())}
        self._touched, self._changed, self._of_others = set(), set(), set()

    def _program(self, *index):
        """Programs may share what none of them writes."""
        self._free -= self._changed
        self._of_others |= self._touched
        self._touched, self._changed = set(), set()
        self._barrier()

    def _barrier(self, *scope):
        self._read, self._written = set(), set()

    def _addresses(self, pointers, mask):
        addresses = set(pointers.data[mask.data.astype(bool)].tolist())
        self.accesses += len(addresses)
        self._touched |= addresses
        if not addresses <= self._free:
            self.faults.add("outside the series' own memory")
        if addresses & self._written:
            self.faults.add("no barrier after a write")
        return addresses

    def _load(self, pointers, mask, *options):
        self._read |= self._addresses(pointers, mask)

    def _store(self, pointers, value, mask, *options):
        addresses = self._addresses(pointers, mask)
        self._changed |= addresses
        if addresses & self._of_others:
            self.faults.add("outside the series' own memory")
        if addresses & self._read:
            self.faults.add("no barrier after a read")
        self._written |= addresses
