"""Many gaps, through the block B of Q = T^-1 at the m missing points, in O(n^2 + m^3) time and O(m^2) memory.

The observed points' matrix has the determinant |T| |B| and the inverse Q - Q[:, gaps] B^-1 Q[gaps]. No row
of Q is stored: Trench's recurrence, Q[i, j] = Q[i-1, j-1] + a[i] a[j] - b[i] b[j], gives what is needed.
"""

from gpts.compiling import inner
from gpts.linalg.cpu import cholesky, complete
from gpts.linalg.cpu.cholesky import PANEL
from gpts.linalg.cpu.layout import Series
from gpts.linalg.cpu.rows import PAIR, add, dot, fill, load_pair, store_pair
from gpts.linalg.cpu.simd import WIDE, Pointer, load, splat, store


@inner
def factorise(s: Series) -> float:
    """Returns log|B|."""
    m, pitch, diagonals, done = s.many, s.block.pitch, s.spare, 0
    complete.prepare_b(s)
    fill(diagonals, 0.0, s.pitch)
    fill(s.block.matrix, 0.0, cholesky.matrix_room(m))
    for i in range(m - 1, -1, -1):
        gap = s.gaps[i]
        for d in range(0, s.gaps[0] + 1 - gap, PAIR):
            entries = load_pair(diagonals + d)
            for t in range(done, gap + 1):
                a, b = s.a + t, s.b + t
                entries = entries + (splat(a[0]) * load_pair(a + d) - splat(b[0]) * load_pair(b + d))
            store_pair(diagonals + d, entries)
        done, column, from_gap = gap + 1, s.block.matrix + i, diagonals - gap
        for j in range(i + 1):
            column[j * pitch] = from_gap[s.gaps[j]]
    return cholesky.factorise(s.block)


@inner
def correct(s: Series, rows: Pointer, count: int) -> None:
    """Turn products with Q into those with the observed points' inverse."""
    for first in range(0, count, PANEL):
        own, width = rows + first * s.pitch, min(PANEL, count - first)
        cholesky.solve(s.block, own, s.pitch, width)
        for pair in range(0, width, 2):
            both = min(2, width - pair)
            cholesky.scatter(s.block, pair, s.spare, s.pitch, both)
            complete.solve(s, s.spare, both)
            for k in range(both):
                add(own + (pair + k) * s.pitch, -1.0, s.spare + k * s.pitch, s.n)


@inner
def differentiate(s: Series, u: Pointer) -> None:
    """Change u so that the diagonals of ua' + au' also sum to the derivatives of log|B| / 2 by the lags.

    Trench's recurrence run backwards gives the derivatives by a. And a a[0] = Q e, for the first unit vector
    e, moves by -Q dT a a[0], so one product with Q carries them on to the lags.
    """
    m, pitch, inverse = s.many, s.block.pitch, cholesky.invert(s.block)
    by_a, by_b, diagonals = s.spare, s.spare + s.pitch, s.spare + 3 * s.pitch
    fill(s.spare, 0.0, 4 * s.pitch)
    for i in range(m):
        gap, start = s.gaps[i], s.gaps[i + 1] + 1 if i + 1 < m else 0
        from_gap, own, column = diagonals - gap, inverse + i * pitch, inverse + i
        for j in range(i):
            from_gap[s.gaps[j]] += own[j]
        for j in range(i, m):
            from_gap[s.gaps[j]] += column[j * pitch]
        for j in range(0, s.gaps[0] + 1, PAIR):
            of_a, of_b = load_pair(by_a + j), load_pair(by_b + j)
            for t in range(start, gap + 1):
                sums = load_pair(diagonals + (j - t))
                of_a, of_b = of_a + splat(s.a[t]) * sums, of_b + splat(s.b[t]) * sums
            store_pair(by_a + j, of_a)
            store_pair(by_b + j, of_b)
    for j in range(1, s.n):
        by_a[j] -= by_b[s.n - j]
    by_a[0] -= dot(by_a, s.a, s.n) / (2 * s.a[0])
    complete.solve(s, by_a, 1)
    add(u, -1.0, by_a, s.n)


@inner
def subtract_sliding(s: Series, out: Pointer, x: Pointer, by_a: Pointer, by_b: Pointer, count: int) -> None:
    """Take x[gaps]' B^-1 x[gaps] from out[k] for each k, as x becomes Z x + by_a[k] a - by_b[k] b.

    x moves back by an entry each time, and needs zeros there. Where out is zero, it stays so.
    """
    done = width = 0
    for k in range(count):
        x, u, v = x - 1, splat(by_a[k]), splat(by_b[k])
        for j in range(0, s.n, WIDE):
            store(x, j, load(x, j) + u * load(s.a, j) - v * load(s.b, j))
        if out[k]:
            if width == 0:
                cholesky.clear_panel(s.block)
            for i in range(s.many):
                s.block.panel[i * PANEL + width] = x[s.gaps[i]]
            width += 1
        if width == PANEL or (width and k == count - 1):
            found = cholesky.quadratic(s.block, 0)
            for j in range(done, k + 1):
                if out[j]:
                    out[j], found = out[j] - found[0], found + 1
            done, width = k + 1, 0
