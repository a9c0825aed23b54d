"""Holding sites to what their families demand, and naming the entry that fails."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping

from torch import Tensor

from ..core.errors import check_cells, site_label
from ..core.family import family_of
from ..core.site import Site, stack


def validate(sites: Mapping[str, Site]) -> None:
    """Check all sites of one layout at once, and look for the culprit only if that fails."""
    check_cells(sum(site.cells for site in sites.values()))
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for name, site in sites.items():
        family_of(site).check_size(site, site_label(name))
        groups[site.layout].append(name)
    for names in groups.values():
        if any(True for _ in _faults(stack([sites[name] for name in names]))):
            for name in names:
                _raise_first_fault(name, sites[name])


def _faults(site: Site) -> Iterator[tuple[Tensor, Tensor | None, str]]:
    """Each broken rule: where it is broken, the offending values and a message about one."""
    family = family_of(site)
    for name, param in site.params.items():
        rule = family.ranges[name]
        if not rule.holds(param):
            yield rule.excludes(param), param, f"{name} is {{}}, but must be {rule.wanted}"
    for bad, message in family.faults(site):
        yield bad, None, message


def _raise_first_fault(name: str, site: Site) -> None:
    for bad, values, message in _faults(site):
        if site.mask is not None:
            bad = bad & site.mask.reshape(site.shape + (1,) * (bad.dim() - len(site.shape)))
        if bad.any():
            index = tuple(bad.nonzero()[0].tolist())
            value = None if values is None else values[index].item()
            place = f" at index {list(index)}" if index else ""
            raise ValueError(f"{site_label(name)} ({site.family}){place}: {message.format(value)}.")
