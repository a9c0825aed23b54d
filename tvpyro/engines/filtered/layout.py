"""The coordinates of many problems as rectangles, so that one operation serves all the problems.

This is worked out on the host before the sweep, which then never has to ask the device a question.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms, Block

PADDING = -1  # stands for a coordinate on which P and Q agree


@dataclass(frozen=True)
class Rectangle:
    """Column j of `rows` lists the rows of `block` that belong to problem `problems[j]`."""

    block: Block
    problems: Tensor  # counted from the first of their team
    rows: Tensor
    filled: np.ndarray  # how many entries of each line of `rows` are no padding


def teams(blocks: list[Block], size: int, team: int, cells: int) -> list[list[Rectangle]]:
    """The rectangles of each `team` consecutive problems. Under half of each is padding."""
    found: list[list[Rectangle]] = [[] for _ in range(0, size, team)]
    for block in _joined(blocks, cells):
        owner = block.owner.cpu().numpy()
        order = owner.argsort(kind="stable")
        problems, first, counts = np.unique(owner[order], return_index=True, return_counts=True)
        kind = problems // team * 64 + np.frexp(counts)[1]  # the team, and the length's octave
        by_kind = kind.argsort(kind="stable")
        for alike in np.split(by_kind, np.flatnonzero(np.diff(kind[by_kind])) + 1):
            line = np.arange(counts[alike].max())[:, None]
            is_real = line < counts[alike]
            rows = np.where(is_real, order.take(first[alike] + line, mode="clip"), PADDING)
            indices = (
                torch.from_numpy(x).to(block.owner.device) for x in (problems[alike] % team, rows)
            )
            rectangle = Rectangle(block, next(indices), next(indices), is_real.sum(1))
            found[problems[alike[0]] // team].append(rectangle)
    return found


def _joined(blocks: list[Block], cells: int) -> Iterator[Block]:
    """Small blocks of one kind as one: a batch of correlated Normals has one for each problem."""
    by_width = defaultdict(list)
    for block in filter(len, blocks):
        by_width[block.width if isinstance(block, Atoms) else 0].append(block)
    for width, alike in by_width.items():
        run, held = [alike[0]], len(alike[0])
        for block in alike[1:]:
            if (held + len(block)) * max(width, 1) > cells:
                yield _concatenated(run)
                run, held = [], 0
            run.append(block)
            held += len(block)
        yield _concatenated(run)


def _concatenated(blocks: list[Block]) -> Block:
    """For walking only: the pair has already counted what each block's rounding costs."""
    if len(blocks) == 1:
        return blocks[0]
    columns: dict[str, Any] = {"precision": max(block.precision for block in blocks)}
    for field in fields(blocks[0]):
        values = [getattr(block, field.name) for block in blocks]
        if all(map(torch.is_tensor, values)):
            columns[field.name] = torch.cat(values)
    return type(blocks[0])(**columns)
