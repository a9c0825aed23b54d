"""Join two lists of atoms (mass m, bias u), and re-bin the product.

Products first fall into a fine grid, whose occupied bins are then combined greedily. Any grouping
gives a valid bound, so the grid and the greedy rule decide only how tight it is. Both take the
problem's `scale` (about its distance) and the `tolerance` (the relative loss allowed for one bin).
"""

import math

import numpy as np

from ...core.compiled import Int, kernel, part

u64 = np.uint64
MAX_DENSITY = 2**13  # fine bins in one octave of bias
OCTAVES = 80
CHUNK = 1024
MASS, MOMENT, LEAST, GREATEST = range(4)  # columns of the fine bins


@kernel
def level_cost(spans: np.ndarray) -> tuple[int, int]:
    """The joins and the products that the next level has to compute."""
    joins = products = k = 0
    while k + 1 < len(spans):
        if spans[k, 2] == spans[k + 1, 2]:
            if not _repeats(spans, k + 1):
                joins += 1
                products += (spans[k, 1] - spans[k, 0]) * (spans[k + 1, 1] - spans[k + 1, 0])
            k += 1
        k += 1
    return joins, products


@part
def _repeats(spans: np.ndarray, last: int) -> bool:
    """Whether the four nodes up to `last` are one node, so that a join repeats the one before."""
    same = last >= 3
    for k in range(max(last - 3, 0), last):
        same &= spans[k, 0] == spans[last, 0] and spans[k, 1] == spans[last, 1]
        same &= spans[k, 2] == spans[last, 2]
    return same


@kernel
def distances(mass: np.ndarray, bias: np.ndarray, spans: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(spans)):
        for i in range(spans[k, 0], spans[k, 1]):
            out[spans[k, 2]] += mass[i] * abs(bias[i])


@kernel
def join_level(
    mass: np.ndarray,
    bias: np.ndarray,
    spans: np.ndarray,
    scale: np.ndarray,
    tolerance: np.ndarray,
    remaining: np.ndarray,
    work: np.ndarray,
    spread: bool,
    alone: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join neighbouring nodes of one problem; or, if `alone`, re-bin each node by itself."""
    finest = 1.0
    room = 0
    for k in range(len(spans)):
        finest = min(finest, tolerance[spans[k, 2]])
        room += spans[k, 1] - spans[k, 0]
    density = _density(2.0, finest)
    bins = np.empty((2 * int(OCTAVES * density) + 8, 4))
    room += min(level_cost(spans)[1], len(spans) * len(bins))
    out_mass, out_bias, out_spans = (
        np.empty(room),
        np.empty(room),
        np.empty((len(spans), 3), np.int64),
    )
    chunk_mass, chunk_bias, index = np.empty(CHUNK), np.empty(CHUNK), np.empty(CHUNK, np.int32)
    place = np.empty(2 * len(bins))
    fine_mass, fine_bias = np.empty(2 * len(bins)), np.empty(2 * len(bins))
    unit = np.empty(2)
    unit[0], unit[1] = 1.0, 0.0
    k = nodes = 0
    used: Int = 0
    while k < len(spans):
        owner = spans[k, 2]
        m1, u1 = mass[spans[k, 0] : spans[k, 1]], bias[spans[k, 0] : spans[k, 1]]
        m2, u2 = unit[:1], unit[1:]
        paired = not alone and k + 1 < len(spans) and spans[k + 1, 2] == owner
        if paired:
            k += 1
            m2, u2 = mass[spans[k, 0] : spans[k, 1]], bias[spans[k, 0] : spans[k, 1]]
            remaining[owner] -= 1
        size: Int = len(m1) * len(m2)
        work[owner] += size + 16
        to_mass, to_bias = out_mass[used:], out_bias[used:]
        if paired and _repeats(spans, k):
            used, size = out_spans[nodes - 1, 0], used - out_spans[nodes - 1, 0]
        elif paired and remaining[owner] == 1:  # only the distance itself is still needed
            to_mass[0], to_bias[0], size = _joint_distance(m1, u1, m2, u2), 1.0, 1
        elif size <= 8 or not (paired or alone):
            _multiply(m1, u1, m2, u2, to_mass, to_bias)
        else:
            grid = _grid(m1, u1, m2, u2, scale[owner], tolerance[owner], density)
            count = _fill_bins(m1, u1, m2, u2, grid, bins, chunk_mass, chunk_bias, index)
            count = _empty_bins(bins, count, spread, fine_mass, fine_bias)
            _places(fine_bias, count, scale[owner], place)
            rule = fine_mass[:count], fine_bias, place, scale[owner], tolerance[owner]
            size = _spread(*rule, to_mass, to_bias) if spread else _merge(*rule, to_mass, to_bias)
        out_spans[nodes, 0], out_spans[nodes, 1], out_spans[nodes, 2] = used, used + size, owner
        k, nodes, used = k + 1, nodes + 1, used + size
    return _copy(out_mass, used), _copy(out_bias, used), out_spans[:nodes]


@part
def _copy(array: np.ndarray, count: Int) -> np.ndarray:
    out = np.empty(count)
    for k in range(count):
        out[k] = array[k]
    return out


@part
def _clip(x: float, low: float, high: float) -> float:
    """nan becomes `low`."""
    x = x if x > low else low
    return x if x < high else high


@part
def _multiply(
    m1: np.ndarray, u1: np.ndarray, m2: np.ndarray, u2: np.ndarray, m: np.ndarray, u: np.ndarray
) -> None:
    width = len(m2)
    for i in range(len(m1)):
        a, b, at = m1[i], u1[i], u64(i * width)
        for j in range(width):
            agreement = 1 + b * u2[j]
            m[at + u64(j)] = a * m2[j] * agreement
            u[at + u64(j)] = _clip((b + u2[j]) / agreement, -1.0, 1.0)


@part
def _joint_distance(m1: np.ndarray, u1: np.ndarray, m2: np.ndarray, u2: np.ndarray) -> float:
    inner = np.zeros(len(m2))
    for i in range(len(m1)):
        a, b = m1[i], u1[i]
        for j in range(len(m2)):
            inner[j] += a * abs(b + u2[j])
    total = 0.0
    for j in range(len(m2)):
        total += m2[j] * inner[j]
    return total


@part
def _density(share: float, tolerance: float) -> float:
    return min(2.0 + (share / tolerance) ** (1 / 3), MAX_DENSITY)


@part
def _profile(
    m: np.ndarray, u: np.ndarray, scale: float, tolerance: float
) -> tuple[float, float, float]:
    """A node's own distance, its share of the whole, and the largest bias that counts."""
    distance = share = extent = 0.0
    for i in range(len(m)):
        size = abs(u[i])
        term = m[i] * size / scale * (size / (scale + size))
        distance, share = distance + m[i] * size, share + term
        extent = max(extent, size if term > tolerance / 16 else 0.0)
    return distance, share, extent


@part
def _grid(
    m1: np.ndarray,
    u1: np.ndarray,
    m2: np.ndarray,
    u2: np.ndarray,
    scale: float,
    tolerance: float,
    most: float,
) -> tuple[float, float, float, float]:
    """Even bins out to the node's own scale, geometric ones beyond, and more toward bias 1."""
    distance1, share1, extent1 = _profile(m1, u1, scale, tolerance)
    distance2, share2, extent2 = _profile(m2, u2, scale, tolerance)
    own = max(2 * math.hypot(distance1, distance2), scale * max(math.sqrt(tolerance), 2.0**-28))
    extent = min(1.25 * (extent1 + extent2) + own, scale * 2.0**24, 1.0)
    density = min(_density(share1 + share2, tolerance), most) * 2.0**-23
    return 1 / own, extent, density, density * scale * scale / 2


@part
def _bin_of(size: float, grid: tuple[float, float, float, float]) -> np.int32:
    """Never falls as `size` grows. A float's bits, read as an integer, are about its logarithm."""
    inverse, extent, density, edge_density = grid
    size = size if size < extent else extent
    one = np.int32(0x3F800000)
    up = np.int32(np.float32(size * inverse + 1).view(np.int32) - one)
    down = np.int32(one - np.float32((1 - size) * (1 - 2.0**-24) + 2.0**-24).view(np.int32))
    return np.int32(
        np.float32(up) * np.float32(density) + np.float32(down) * np.float32(edge_density)
    )


@part
def _fill_bins(
    m1: np.ndarray,
    u1: np.ndarray,
    m2: np.ndarray,
    u2: np.ndarray,
    grid: tuple[float, float, float, float],
    bins: np.ndarray,
    m: np.ndarray,
    u: np.ndarray,
    index: np.ndarray,
) -> Int:
    """Sum all products by fine bin, and return the number of bins."""
    zero = np.int32(_bin_of(1.0, grid) + 1)
    for b in range(2 * zero):
        bins[b, MASS], bins[b, MOMENT], bins[b, LEAST], bins[b, GREATEST] = 0.0, 0.0, 1.0, -1.0
    for j in range(0, len(m2), CHUNK):
        m_right, u_right = m2[j : j + CHUNK], u2[j : j + CHUNK]
        rows = CHUNK // len(m_right)
        for i in range(0, len(m1), rows):
            count = min(rows, len(m1) - i) * len(m_right)
            _multiply(m1[i : i + rows], u1[i : i + rows], m_right, u_right, m, u)
            for k in range(count):
                away = _bin_of(abs(u[k]), grid)
                index[k] = zero + (away if u[k] >= 0 else ~away)
            for k in range(count):
                at, weight, x = np.uint32(index[k]), m[k], u[k]
                least, greatest = bins[at, LEAST], bins[at, GREATEST]
                bins[at, MASS] += weight
                bins[at, MOMENT] += weight * x
                bins[at, LEAST] = least if least < x else x
                bins[at, GREATEST] = greatest if greatest > x else x
    return 2 * zero


@part
def _empty_bins(bins: np.ndarray, count: Int, spread: bool, m: np.ndarray, u: np.ndarray) -> Int:
    """Each occupied bin as one merged atom, or spread onto its least and greatest bias."""
    used = u64(0)
    for b in range(count):
        weight, least, greatest = bins[b, MASS], bins[b, LEAST], bins[b, GREATEST]
        if weight > 0:
            mean = _clip(bins[b, MOMENT] / weight, least, greatest)
            m[used], u[used] = weight, mean
            if spread and least < greatest:
                m[used], u[used] = weight * ((greatest - mean) / (greatest - least)), least
                used += u64(1)
                m[used], u[used] = weight * ((mean - least) / (greatest - least)), greatest
            used += u64(1)
    return np.int64(used)


@part
def _places(u: np.ndarray, count: Int, scale: float, place: np.ndarray) -> None:
    """A coordinate in which a bin loses about m (1 + |u|/scale) times its squared width."""
    for k in range(count):
        size = abs(u[k])
        place[k] = math.copysign(
            size / (scale + size) + scale * scale * (1 - math.sqrt(1 - size)), u[k]
        )


@part
def _merge(
    m: np.ndarray,
    u: np.ndarray,
    place: np.ndarray,
    scale: float,
    tolerance: float,
    to_mass: np.ndarray,
    to_bias: np.ndarray,
) -> Int:
    """Replace runs of sorted atoms by one atom each."""
    used, k, end, inverse = u64(0), u64(0), u64(len(m)), 1 / scale
    while k < end:
        origin, weight, moment, load = place[k], m[k], m[k] * u[k], m[k] * (1 + abs(u[k]) * inverse)
        k += u64(1)
        while k < end:
            load += m[k] * (1 + abs(u[k]) * inverse)
            if load * (place[k] - origin) ** 2 > tolerance:
                break
            weight, moment, k = weight + m[k], moment + m[k] * u[k], k + u64(1)
        to_mass[used], to_bias[used] = weight, _clip(moment / weight, -1.0, 1.0)
        used += u64(1)
    return np.int64(used)


@part
def _spread(
    m: np.ndarray,
    u: np.ndarray,
    place: np.ndarray,
    scale: float,
    tolerance: float,
    to_mass: np.ndarray,
    to_bias: np.ndarray,
) -> Int:
    """Keep some of the sorted atoms, and spread each other one onto its two kept neighbours."""
    if len(m) == 0:
        return 0
    one, last, inverse = u64(1), u64(len(m) - 1), 1 / scale
    to_mass[0], to_bias[0] = m[0], u[0]
    used, left = u64(0), u64(0)
    while left < last:
        right, load = left + one, 0.0
        while right < last:
            load += m[right] * (1 + abs(u[right]) * inverse)
            if load * (place[right + one] - place[left]) ** 2 > tolerance:
                break
            right += one
        down = up = 0.0
        k, width = left + one, u[right] - u[left]
        while k < right:
            down += m[k] * ((u[right] - u[k]) / width)
            up += m[k] * ((u[k] - u[left]) / width)
            k += one
        to_mass[used] += down
        used, left = used + one, right
        to_mass[used], to_bias[used] = m[right] + up, u[right]
    return np.int64(used) + 1
