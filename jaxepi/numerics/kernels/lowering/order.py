"""The order of the instructions between two branches.

A trace works array by array, so everything that it computes waits for long before it is used, and
a state of more than a few numbers overflows the registers. Here each result is instead finished
before the next is begun. That alone would leave the processor waiting on long chains, such as the
generator's, so a few instructions from further on are then moved into those waits.
"""

import bisect
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

_NAME = re.compile(r"%v\d+\b")
_LATENCY = 4
"""A result is ready about this many instructions after its own."""
_REACH = 600
"""How far ahead an instruction may be taken from."""
_LOOKS = 24
_SPARE_REGISTERS = 10
"""For the results of instructions that are taken early."""
_LONG_CHAIN = 12
_FITS_A_THREAD = 2000
"""A GPU's thread has about enough registers for a shorter run, which is faster as it is written."""


class Instruction(NamedTuple):
    """One line of IR.

    Attributes:
        name: that of its result.
        registers: how many vector registers that result fills.
        reads, writes: the memory that it touches, if anything else does.
        free: it only fetches a value, so it belongs just before the first use.
    """

    text: str
    name: str | None = None
    registers: int = 0
    reads: Hashable = None
    writes: Hashable = None
    free: bool = False


Line = Instruction | str
"""A string is a branch or a label, which nothing moves across."""


class Sweep:
    """The instructions that run once, and then those that run for each vector."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.shared: list[Line] = []
        self.each: list[Line] = []

    def text(self, lanes: int) -> list[str]:
        if lanes == 1:
            return _rearranged(self.shared, _for_a_thread)
        if not self.each:
            return as_written(self.shared)
        own = self.name
        return [
            *as_written(self.shared),
            f"br label %{own}.before\n{own}.before:\nbr label %{own}.loop\n{own}.loop:",
            f"%{own} = phi i64 [0, %{own}.before], [%{own}.next, %{own}.end]",
            *_rearranged(self.each, _for_vectors),
            f"br label %{own}.end\n{own}.end:",
            f"%{own}.next = add i64 %{own}, 1",
            f"%{own}.more = icmp slt i64 %{own}.next, %vectors",
            f"br i1 %{own}.more, label %{own}.loop, label %{own}.after\n{own}.after:",
        ]


def as_written(lines: list[Line]) -> list[str]:
    return [line if isinstance(line, str) else line.text for line in lines]


def _for_vectors(run: list[Instruction]) -> Iterable[int]:
    graph = _Graph(run)
    return graph.interleaved(graph.depth_first())


def _for_a_thread(run: list[Instruction]) -> Iterable[int]:
    """Other threads fill its waits, so only the registers matter."""
    return _Graph(run).depth_first() if len(run) > _FITS_A_THREAD else range(len(run))


def _rearranged(
    lines: list[Line], order: Callable[[list[Instruction]], Iterable[int]]
) -> list[str]:
    texts = []
    run: list[Instruction] = []
    for line in [*lines, ""]:
        if isinstance(line, str):
            texts += [run[index].text for index in order(run)]
            texts.append(line)
            run = []
        else:
            run.append(line)
    return texts


class _Graph:
    """Instructions by their places in a run, with those that must come before and after each."""

    def __init__(self, run: list[Instruction]) -> None:
        self.run = run
        self.operands: list[list[int]] = []
        self.before: list[list[int]] = []
        self.users: list[list[int]] = [[] for _ in run]
        self.depth: list[int] = []
        places: dict[str | None, int] = {}
        written: dict[Hashable, int] = {}
        read: dict[Hashable, list[int]] = {}
        for index, each in enumerate(run):
            operands = sorted({places[name] for name in _NAME.findall(each.text) if name in places})
            before = set(operands)
            if (memory := each.reads or each.writes) in written:
                before.add(written[memory])
            if each.writes:
                before.update(read.pop(memory, ()))
                written[memory] = index
            elif each.reads:
                read.setdefault(memory, []).append(index)
            for operand in operands:
                self.users[operand].append(index)
            self.operands.append(operands)
            self.before.append(sorted(before, key=self.depth.__getitem__, reverse=True))
            self.depth.append(max((self.depth[i] for i in before), default=0) + (not each.free))
            places[each.name] = index

    def _after_its_needs(self, root: int, done: list[bool]) -> Iterator[int]:
        """`root`, after all that it needs and that is not `done`, the deepest first."""
        stack = [(root, iter(self.before[root]))]
        while stack:
            needed = next((each for each in stack[-1][1] if not done[each]), None)
            if needed is None:
                index = stack.pop()[0]
                done[index] = True
                yield index
            else:
                stack.append((needed, iter(self.before[needed])))

    def depth_first(self) -> list[int]:
        """Each time, it finishes a result that uses the newest value which is still waiting."""
        done = [False] * len(self.run)
        order: list[int] = []
        waiting = list(reversed(range(len(self.run))))
        while waiting:
            root = waiting[-1]
            if done[root]:
                root = next((user for user in self.users[root] if not done[user]), None)
            if root is None:
                waiting.pop()
                continue
            while self.users[root]:
                root = self.users[root][0]
            new = list(self._after_its_needs(root, done))
            order += new
            waiting += [index for index in new if not self.run[index].free]
        return order

    def interleaved(self, order: list[int]) -> list[int]:
        run = self.run
        order = [index for index in order if not run[index].free or not self.users[index]]
        rank = {index: place for place, index in enumerate(order)}
        needs = self._needs(rank)
        lacking = {index: len(needs[index]) for index in order}
        followers: dict[int, list[int]] = {index: [] for index in order}
        height = dict.fromkeys(order, 0)
        for index in reversed(order):
            for needed in needs[index]:
                followers[needed].append(index)
                height[needed] = max(height[needed], height[index] + 1)
        uses = {index: len(followers[index]) for index in order}
        ready = [rank[index] for index in order if not lacking[index]]
        due = dict.fromkeys(order, 0)
        early: set[int] = set()
        done = [False] * len(run)
        result: list[int] = []
        for clock in range(len(order)):
            chosen = first = order[ready[0]]
            early = {index for index in early if uses[index] and rank[index] > ready[0]}
            if due[first] > clock:
                spare = _SPARE_REGISTERS - sum(run[index].registers for index in early)
                for place in ready[1:_LOOKS]:
                    index = order[place]
                    if place > ready[0] + _REACH:
                        break
                    freed = sum(run[i].registers for i in needs[index] if uses[i] == 1)
                    worth = height[index] >= _LONG_CHAIN and run[index].registers - freed <= spare
                    if due[index] <= clock and (worth or 0 < run[index].registers <= freed):
                        chosen = index
                        early.add(index)
                        break
            ready.remove(rank[chosen])
            result += self._after_its_needs(chosen, done)
            for needed in needs[chosen]:
                uses[needed] -= 1
            for follower in followers[chosen]:
                lacking[follower] -= 1
                due[follower] = clock + _LATENCY
                if not lacking[follower]:
                    bisect.insort(ready, rank[follower])
        return result

    def _needs(self, rank: dict[int, int]) -> list[set[int]]:
        """What must come before each instruction, looking through those that are free."""
        needs: list[set[int]] = []
        for before in self.before:
            needs.append({i for each in before for i in ([each] if each in rank else needs[each])})
        return needs
