"""Finding where constants change.

Each node is cut anew into segments while its partners are held, and the cuts are kept if they
lower χ² by more than their price. A solve then moves everything together, and the search repeats.
A partner that took on some of a change loses its cut again that way.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from gpucal._backends.mixture import Mixture
from gpucal._backends.model import Design
from gpucal._base.types import Array, Floats
from gpucal._solver.changes.atoms import Atoms
from gpucal._solver.changes.blocks import better_blocks
from gpucal._solver.changes.far import far_cells
from gpucal._solver.changes.segments import Cuts, Segments, best_cuts
from gpucal._solver.changes.sums import FEW_CELLS, MOST_CELLS, NodeSums
from gpucal._solver.changes.timeline import Nodes, Timeline
from gpucal._solver.problem import Problem, reciprocal

# In χ²: what a change must gain beyond what the luckiest of all places reaches by chance, and what
# new cuts must gain over the old ones.
_CLEAR, _BETTER = 8.0, 2.0
_LACKING_PAIRS = 6
# In which changes that are too small to be found still show.
_SLICES = 10
# In units of a row's variance, the most that one pair adds: to that variance, and to a change's χ².
_MOST_SCATTER, _MOST_EVIDENCE = 9.0, 2.0


class PairNoise(NamedTuple):
    # Of a pair of unit weight, and the factor on the variance of a sum because pairs share hits.
    variance: float
    sharing: float
    # For each channel, the weight of one pair.
    pair_weight: Floats
    # The share of the weights that holds a constant in place.
    firmness: float = 1.0
    mixture: Mixture | None = None


class Series(NamedTuple):
    """What the pairs say of each cell of a timeline, while everything else is held."""

    # The inverse variance, and that times the value.
    weight: Floats
    load: Floats
    pairs: Floats
    # For each row, of a sum over pairs of unit weight.
    variance: Floats


class ChangeSearch:
    def __init__(self, problem: Problem, nodes: Nodes, start: int) -> None:
        self._problem, self._nodes = problem, nodes
        self.atoms = Atoms.of(problem.backend.outline.origin)
        self.still = Timeline(nodes, self.atoms, start, np.empty(0, int), self._no_cuts(0))
        self.forget()

    def forget(self) -> None:
        """Which node has had which cuts. For other weights, those are worth trying again."""
        self._taken: set[tuple[int, int]] = set()

    def _no_cuts(self, rows: int) -> Cuts:
        return Cuts.none(rows, len(self.atoms))

    def revised(
        self, design: Design, timeline: Timeline, unknowns: Floats, noise: PairNoise
    ) -> tuple[Timeline, Floats] | None:
        """With better cuts, if there are any. ``design`` lacks the timeline's terms.

        The back end keeps its weights, but is left with another design.
        """
        nodes = self._nodes
        if len(self.atoms) < 2:
            return None
        layers = np.unique(nodes.layer[nodes.is_free]).tolist()
        # Looking at every channel is dear, and waits until the units have settled.
        is_cheap = self._problem.size * len(self.atoms) < FEW_CELLS
        stages = [layers] if is_cheap or layers[:1] != [0] else [layers[1:], [0]]
        sums = self.sums(timeline.added_to(design), timeline, unknowns)
        for stage in filter(None, stages):
            signs = np.zeros((2, len(nodes.layer)))
            for layer in stage:
                signs[:, nodes.span(layer)] = self._screen(sums, timeline, noise, layer)
            surprise, is_lacking = signs.max(axis=0) * nodes.is_free, signs[1] > 1
            surprise[timeline.changing] = np.inf
            most = min(np.count_nonzero(surprise > 1), MOST_CELLS // len(self.atoms))
            pool = np.sort(np.argsort(-surprise)[:most])
            if len(pool) and (
                found := self._recut(
                    design, sums, *self._widened(timeline, unknowns, pool), noise, is_lacking
                )
            ):
                return found
        return self._with_block(design, sums, timeline, unknowns, noise)

    def sums(self, design: Design, timeline: Timeline, unknowns: Floats) -> NodeSums:
        """``design`` includes the timeline's terms."""
        return NodeSums(self._problem.backend, design, timeline, unknowns)

    def unresolved(self, sums: NodeSums, noise: PairNoise) -> Floats:
        """For each channel, the variance of changes that were each too small to be found.

        They show together, in how much the channels' mean residuals differ between slices.
        """
        stride = -(-len(self.atoms) // _SLICES)
        weight, pull, _ = sums.by_key(np.arange(self._problem.size), stride)
        weight *= noise.firmness
        total, freedom = weight.sum(axis=0) + 1e-300, np.count_nonzero(weight, axis=0) - 1
        between = (pull**2 / (weight + 1e-300)).sum(axis=0) - pull.sum(axis=0) ** 2 / total
        # Of that sum of squares: its excess, its error, and its rise with the variance.
        unit, freedom = noise.variance * noise.sharing, np.maximum(freedom, 0)
        excess, error = between - unit * freedom, unit * np.sqrt(2 * freedom)
        rise = np.maximum(total - (weight**2).sum(axis=0) / total, 0) * (freedom > 0)
        is_seen = excess.sum() > 2 * np.sqrt(np.sum(error**2))
        common = is_seen * excess.sum() / (rise.sum() + 1e-300)
        return np.asarray(np.maximum(common, (excess - 3 * error) * reciprocal(rise)))

    def _screen(
        self, of_nodes: NodeSums, timeline: Timeline, noise: PairNoise, layer: int
    ) -> Floats:
        """For each node of a layer, above one: if its residuals might hold a change, and if its
        weight is missing for a while."""
        nodes, span = self._nodes, self._nodes.span(layer)
        count, (sums, stride) = nodes.sizes[layer], of_nodes.of_layer(layer)
        starts = np.arange(0, len(self.atoms), stride)
        weight, pull = np.zeros((2, len(starts) + 1, count))
        for row in range(len(starts)):  # several times as fast as cumsum down the columns
            weight[row + 1], pull[row + 1] = weight[row] + sums[0, row], pull[row] + sums[1, row]
        share = weight * reciprocal(weight[-1])
        pull -= share * pull[-1]
        scale = reciprocal(weight[-1] * nodes.crossing[span] * noise.firmness)
        scale /= noise.variance * noise.sharing

        def chi_square(pull: Floats, share: Floats) -> Floats:
            return np.asarray(pull**2 / (share * (1 - share) + 1e-9))

        steps = np.count_nonzero(timeline.cuts.begins[nodes.layer[timeline.changing] == layer], 0)
        price = self._price(count, np.minimum(steps, count) * (np.arange(len(steps)) > 0))
        # Coarse atoms and drifts show only a part of their χ² in a single step.
        best = (chi_square(pull, share)[:-1] / price[starts, None]).max(axis=0) / 0.7
        lack, usual = np.zeros(count), weight.sum(axis=1, keepdims=True) / weight[-1].sum()
        for width in 2 ** np.arange(int(np.log2(len(starts)))):
            hop = max(width // 2, 1)
            pulls, shares, usuals = (t[width::hop] - t[:-width:hop] for t in (pull, share, usual))
            best = np.maximum(best, chi_square(pulls, shares).max(axis=0) / price[0])
            if noise.mixture:
                lack = np.maximum(lack, (usuals - 2 * shares).max(axis=0))
        pairs = weight[-1] * reciprocal(self._pair_weights(noise)[span]) / noise.sharing
        return np.array([best * scale, lack * pairs / _LACKING_PAIRS])

    def _pair_weights(self, noise: PairNoise) -> Floats:
        counts = self._problem.counts
        return np.asarray(self._nodes.sums(noise.pair_weight * counts) / self._nodes.sums(counts))

    def _price(self, nodes: Array | int, others: Array | int) -> Floats:
        """In χ², of a change in a layer of so many nodes. It is less where others change too."""
        expected = np.maximum(others - 1, 0) + 1 / len(self.atoms)
        return np.asarray(2 * np.log(np.maximum(nodes / expected, 2)) + _CLEAR)

    def prices(self, timeline: Timeline) -> tuple[Floats, Floats]:
        """Of a step in each cell, and of a slope in each row."""
        layer, begins = self._nodes.layer[timeline.changing], timeline.cuts.begins
        steps = np.array(
            [begins[layer == one].sum(axis=0) for one in range(len(self._nodes.members))]
        )
        nodes = self._nodes.sizes[layer]
        others = (steps[layer] - begins) * (np.arange(len(self.atoms)) > 0)
        return self._price(nodes[:, None], others), self._price(nodes, 0)

    def series(
        self, sums: NodeSums, timeline: Timeline, unknowns: Floats, noise: PairNoise
    ) -> Series:
        hits, pull, square = sums.of_nodes(timeline.changing)
        each = self._pair_weights(noise)[timeline.changing]
        pairs = hits * reciprocal(each)[:, None]
        usual = _row_variances(square, pairs, noise.variance)
        # A few wild pairs must not pass for a change.
        variance = np.maximum(usual[:, None], square / np.maximum(pairs, 1) / _MOST_EVIDENCE)
        precision = 1 / (variance * noise.sharing)
        weight = hits * self._nodes.crossing[timeline.changing, None] * noise.firmness * precision
        load = weight * timeline.table(unknowns) + pull * precision
        return Series(weight, load, pairs, usual * noise.sharing)

    def _recut(
        self,
        design: Design,
        sums: NodeSums,
        timeline: Timeline,
        unknowns: Floats,
        noise: PairNoise,
        is_lacking: Array,
    ) -> tuple[Timeline, Floats] | None:
        pool = timeline.changing
        design = timeline.added_to(design)
        weight, load, pairs, variance = self.series(sums, timeline, unknowns, noise)
        if noise.mixture and len(lacking := np.flatnonzero(is_lacking[pool])):
            far = far_cells(self._problem, design, timeline, unknowns, noise.mixture, lacking)
            is_far = far.pairs > 0
            pairs[is_far], weight[is_far] = far.pairs[is_far], far.weight[is_far] / noise.sharing
            load[is_far] = (weight * (timeline.table(unknowns) + far.shift))[is_far]
        (step, slope), time, old = self.prices(timeline), self.atoms.time, timeline.cuts
        new = best_cuts(weight, load, pairs, time, step=step, slope=slope)
        before, after = (Segments(cuts, weight, time).fit(load) for cuts in (old, new))
        gain = ((after - before) * load).sum(axis=1)
        gain -= new.price(step, slope) - old.price(step, slope)
        # The weights depend on the cuts, so a node could go back and forth between two for ever.
        keys = [(node, hash(np.r_[new.take(row)].tobytes())) for row, node in enumerate(pool)]
        is_fresh = np.array([key not in self._taken for key in keys])
        is_fresh |= new.begins.sum(axis=1) < old.begins.sum(axis=1)  # which cannot go on for ever
        taken = self._unshadowed(pool, gain * (gain > _BETTER) * is_fresh)[:, None]
        if not taken.any():
            return None
        self._taken.update(compress(keys, taken))
        cuts = Cuts(*(np.where(taken, *tables) for tables in zip(new, old, strict=True)))
        values = np.where(taken, after, timeline.table(unknowns))
        return self._rebuilt(replace(timeline, cuts=cuts), unknowns, values, weight, variance)

    def _with_block(
        self, design: Design, sums: NodeSums, timeline: Timeline, unknowns: Floats, noise: PairNoise
    ) -> tuple[Timeline, Floats] | None:
        whole, variance = timeline.added_to(design), noise.variance * noise.sharing
        for block in better_blocks(
            self._problem, whole, timeline, unknowns, variance, noise.mixture
        ):
            key = -block.last, hash(block.nodes.tobytes())
            pool = np.union1d(timeline.changing, block.nodes)
            if key in self._taken or len(pool) * len(self.atoms) > MOST_CELLS:
                continue
            self._taken.add(key)
            timeline, unknowns = self._widened(timeline, unknowns, pool)
            series = self.series(sums, timeline, unknowns, noise)
            values, shape = timeline.table(unknowns).copy(), block.shape(self.atoms.time)
            rows, former = (np.searchsorted(pool, nodes) for nodes in (block.nodes, block.former))
            values[former] -= block.former_shifts[:, None] * shape
            values[rows] += block.shift * shape
            # The former nodes keep their cuts, and lose them in the next round if they are idle.
            begins, slopes = timeline.cuts
            begins[rows, block.last if block.last == block.first + 1 else block.first] = True
            if block.last > block.first + 1:
                begins[rows, block.last + 1 : block.last + 2] = True
                slopes[rows, block.first : block.last + 1] = True
            return self._rebuilt(timeline, unknowns, values, series.weight, series.variance)
        return None

    def _rebuilt(
        self, timeline: Timeline, unknowns: Floats, values: Floats, weight: Floats, variance: Floats
    ) -> tuple[Timeline, Floats]:
        """With these values in the table, and without the rows that no longer change."""
        pool, cuts, time = timeline.changing, timeline.cuts, self.atoms.time
        # A row's mean belongs to its channels' offsets.
        means = (weight * values).sum(axis=1) * reciprocal(weight.sum(axis=1))
        static = unknowns[: timeline.start].copy()
        static[: self._problem.size] += np.r_[means, 0][self._nodes.rows(pool)].sum(axis=0)
        kept = cuts.is_changing
        timeline = replace(timeline, changing=pool[kept], cuts=cuts.take(kept))
        unknowns = np.r_[static, (values - means[:, None])[kept].ravel()]
        variances = Segments(timeline.cuts, weight[kept], time).variances()
        return timeline.with_springs(unknowns, variances, variance[kept]), unknowns

    def _widened(self, old: Timeline, unknowns: Floats, pool: Array) -> tuple[Timeline, Floats]:
        """With a row for each node of the pool."""
        new = replace(old, changing=pool, cuts=self._no_cuts(len(pool)))
        vector = np.pad(unknowns[: old.start], (0, new.size - old.start))
        is_kept = np.isin(old.changing, pool)
        rows = np.searchsorted(pool, old.changing[is_kept])
        new.cuts.begins[rows], new.cuts.slopes[rows] = old.cuts.take(is_kept)
        new.table(vector)[rows] = old.table(unknowns)[is_kept]
        return new, vector

    def _unshadowed(self, pool: Array, gain: Floats) -> Array:
        """The nodes whose gain cannot be a mere echo of greater gains elsewhere.

        If two nodes' columns of J have correlation c, a change of one gives the other c² of its χ².
        """
        from scipy.sparse import coo_array, triu

        order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain)]
        sample, rows = self._problem.sample, self._nodes.rows(pool[order])
        ends = np.concatenate([rows[:, sample.first], rows[:, sample.second]])
        entry, pair = np.nonzero(ends >= 0)
        signs = np.where(entry < len(rows), 1.0, -1.0)
        columns = coo_array((signs, (ends[entry, pair], pair)), (len(order), len(sample))).tocsr()
        overlap = columns @ columns.T
        scale, size = np.sqrt(reciprocal(overlap.diagonal())), np.sqrt(gain[order])
        echo = scale * (abs(triu(overlap, 1)).T @ (scale * size))
        taken = np.zeros(len(pool), bool)
        taken[order] = size > 1.5 * echo
        return taken


def _row_variances(square: Floats, pairs: Floats, common: float) -> Floats:
    """Without the wild cells, and no less than the common variance would be without them."""
    variances = np.maximum(square.sum(axis=1) * reciprocal(pairs.sum(axis=1)), common)
    for _ in range(3):
        tame = np.minimum(square, _MOST_SCATTER * variances[:, None] * np.maximum(pairs, 1))
        least = common * max(tame.sum() / (square.sum() + 1e-300), 0.1)
        variances = np.maximum(tame.sum(axis=1) * reciprocal(pairs.sum(axis=1)), least)
    return np.asarray(variances)
