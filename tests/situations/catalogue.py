"""The situations: healthy ones, hard ones that a robust fit must get right, and faults."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.situations.geometries import GEOMETRIES
from tests.situations.run import WINDOW, Run


class Situation(NamedTuple):
    spoil: Callable
    # "clean" must give no finding, "hard" must come out right, and "fault" must give the finding.
    kind: str
    finding: str | None
    geometries: tuple[str, ...]


SITUATIONS = {}


def situation(kind, finding=None, without=()):
    def register(spoil):
        geometries = tuple(name for name in GEOMETRIES if name not in without)
        SITUATIONS[spoil.__name__] = Situation(spoil, kind, finding, geometries)
        return spoil

    return register


def simulate(name, geometry, seed=0):
    run = Run(geometry, seed)
    SITUATIONS[name].spoil(run)
    return run.finish()


@situation("clean")
def clean(run):
    pass


@situation("clean")
def tiny(run):
    """The dozen best linked channels around one, with 30 pairs each."""
    chosen = run.channel[:, 0]
    while len(chosen) < 12:
        inside = np.isin(run.channel, chosen)
        partners = run.channel[inside[::-1] & ~inside]
        if not len(partners):
            break
        chosen = np.r_[chosen, np.bincount(partners).argmax()]
    run.select(run.random.choice(np.flatnonzero(np.isin(run.channel, chosen).all(axis=0)), 180))
    run.start = np.sort(run.random.uniform(1e3, 1e9, len(run)))
    run.set_widths(0.5)


@situation("clean")
def weighted(run):
    run.set_widths(run.random.uniform(0.2, 1.0, run.channel.shape))
    run.weight = 1 / run.variance.sum(axis=0)


@situation("clean")
def sorted_by_channel(run):
    run.select(np.lexsort(run.channel[::-1]))


@situation("clean")
def with_charges(run):
    run.charge = run.random.lognormal(3, 0.6, run.channel.shape)


def _share_hits(run):
    """Each event is one hit and five of its partners."""
    order = np.argsort(run.channel[0], kind="stable")
    ranks = np.arange(len(run)) - np.searchsorted(run.channel[0, order], run.channel[0, order])
    run.select(order)
    leader = np.arange(len(run)) - ranks % 5
    run.start, run.noise[0] = run.start[leader], run.noise[0, leader]
    run.select(np.argsort(run.start, kind="stable"))
    # The shared hit's time must be the same in every pair.
    run.delay -= run.s12


@situation("clean")
def events(run):
    _share_hits(run)
    run.event = np.unique(run.start, return_inverse=True)[1]


@situation("clean", without=("sfgd", "chain", "modules", "planes"))
def events_of_many_hits(run):
    """All pairs of a few hundred events, whose sizes vary widely."""
    sizes = np.minimum(2 + run.random.geometric(1 / 12, 250), run.size)
    channel = np.concatenate([run.random.choice(run.size, size, replace=False) for size in sizes])
    event = np.repeat(np.arange(len(sizes)), sizes)
    hits = np.array(np.nonzero(np.triu(event[:, None] == event, 1)))
    run.select(np.zeros(hits.shape[1], int))
    run.channel, run.event, run.s12 = channel[hits], event[hits[0]], 0 * run.s12
    run.start, run.noise = 1e5 * (1 + run.event), run.random.normal(0, 0.5, len(event))[hits]


@situation("clean")
def coarse_clock(run):
    run.digitise = lambda times: np.floor(times / 2.5) * 2.5
    run.variance += 2.5**2 / 12


@situation("clean")
def long_cables(run):
    run.truth += 500 * run.random.random(run.size)


@situation("clean")
def boards_off_by_ticks(run):
    run.truth = run.truth / 8 + 2.5 * run.random.integers(-2, 3, run.board.max() + 1)[run.board]


@situation("clean")
def declared_wrap(run):
    run.digitise, run.keywords = lambda times: times % 4096, {"period": 4096}


@situation("hard")
def mixed_resolution(run):
    run.set_widths(run.random.choice([0.1, 1.0], run.size)[run.channel])


@situation("hard")
def resolution_by_charge(run):
    run.charge = run.random.lognormal(3, 1.0, run.channel.shape)
    run.set_widths(np.hypot(0.1, 2 / np.sqrt(run.charge)))


@situation("hard")
def scintillator_tails(run):
    run.set_widths(0.3)
    run.noise += run.random.exponential(0.8, run.channel.shape) - 0.8
    run.variance += 0.8**2


@situation("hard")
def afterpulses(run):
    late = run.random.random(run.channel.shape) < 0.08
    delay = late * (3 + run.random.exponential(15, run.channel.shape))
    run.stray = np.subtract(*(run.times + delay))
    run.signal = ~late.any(axis=0)


def _background(run, share, differences):
    run.signal, run.stray = run.random.random(len(run)) > share, differences


def _flat(run, count=None):
    return run.random.uniform(-WINDOW, WINDOW, count or len(run))


@situation("hard")
def flat_background_10(run):
    _background(run, 0.1, _flat(run))


@situation("hard")
def flat_background_70(run):
    _background(run, 0.7, _flat(run))


@situation("hard")
def triangular_background_70(run):
    _background(run, 0.7, run.random.triangular(-WINDOW, 0, WINDOW, len(run)))


@situation("hard")
def gaussian_background_70(run):
    _background(run, 0.7, run.random.normal(0, 12, len(run)))


@situation("hard")
def bunched_background_70(run):
    bunch = 25 * run.random.integers(-2, 3, len(run))
    _background(run, 0.7, run.random.normal(bunch, 3))


@situation("hard")
def accidentals_in_bunches(run):
    """Hits of other bunches keep their offsets, so they make sharp peaks too."""
    _background(run, 0.5, np.subtract(*run.times))
    run.stray += 25 * run.random.choice([-2, -1, 1, 2], len(run))
    run.stray += run.random.normal(0, 0.7, len(run))


@situation("hard")
def radio_frequency_buckets(run):
    """Accidentals lie in narrow buckets of t1 − t2, one of which is at zero."""
    buckets = 4.0 * run.random.integers(-12, 13, len(run))
    _background(run, 0.4, run.random.normal(buckets, 0.15))


@situation("hard")
def coarse_clock_and_background(run):
    flat_background_10(run)
    run.set_widths(1.0)
    coarse_clock(run)


@situation("hard")
def fine_ticks_and_background(run):
    _background(run, 0.3, _flat(run))
    run.digitise = lambda times: np.floor(times / 0.5) * 0.5
    run.variance += 0.5**2 / 12


@situation("hard")
def long_cables_and_background(run):
    long_cables(run)
    _background(run, 0.3, 12 * _flat(run))


@situation("hard")
def hot_channel(run):
    its_rows = np.flatnonzero((run.channel == run.channel[0, 0]).any(axis=0))
    run.add_strays(run.random.choice(its_rows, len(run)), _flat(run, len(run)))


@situation("hard", "cross_talk")
def cross_talk(run):
    """On a few links, as many pairs as half of a channel's fire at the same instant."""
    links = run.random.choice(len(run), max(run.size // 12, 3), replace=False)
    like = np.repeat(links, max(len(run) // run.size, 30))
    run.add_strays(like, run.random.normal(0, 0.1, len(like)))


@situation("hard")
def very_thin(run):
    """Three pairs a channel, with noise as large as the offsets."""
    run.select(np.sort(run.random.choice(len(run), 3 * run.size // 2, replace=False)))
    run.set_widths(1.5)
    _background(run, 0.1, _flat(run))


def _move(run, shift):
    run.culprits = run.some_boards(0.08)
    run.delay += run.culprits[run.channel] * shift


@situation("fault", "offsets_change")
def drift(run):
    _move(run, 6 * run.progress)


@situation("fault", "offsets_change")
def late_jump(run):
    _move(run, 8.0 * (run.progress > 0.9))


@situation("fault", "offsets_change")
def board_differs_by_run(run):
    run.files = 3
    _move(run, 2.5 * (np.abs(run.progress - 0.5) < 1 / 6))


@situation("fault", "offsets_change")
def short_slip(run):
    _move(run, 4.0 * (np.abs(run.progress - 0.43) < 0.025))


@situation("fault", "offsets_change")
def small_jump_under_background(run):
    _move(run, 1.5 * (run.progress > 0.6))
    _background(run, 0.4, _flat(run))


@situation("fault", "offsets_change", without=("sfgd", "modules", "chain", "tof"))
def quick_swings(run):
    _move(run, 0.6 * np.sin(2 * np.pi * 40 * run.progress))


@situation("fault", "unused_column")
def two_triggers(run):
    """Some boards are late under one of two triggers, which a column tells apart."""
    run.columns["trigger"] = run.random.integers(2, size=len(run))
    _move(run, 1.5 * run.columns["trigger"])


@situation("fault", "time_walk", without=("sfgd",))
def walk_by_channel(run):
    run.charge, run.culprits = (
        run.random.lognormal(3, 0.8, run.channel.shape),
        run.some_boards(0.08),
    )
    run.delay += (1 + 1.5 * run.culprits[run.channel]) * 8 * (run.charge**-0.5 - np.exp(-1.5))
    run.keywords = {"walk": "shared"}


@situation("fault", "misfit", without=("sfgd", "tof", "modules", "planes"))
def loops_do_not_close(run):
    """Counters pair with the next four, and the later hit is always 0.2 ns late."""
    run.channel[1] = np.minimum(run.channel[0] + run.random.integers(1, 5, len(run)), run.size - 1)
    run.delay[1] += 0.2


@situation("fault", "misfit", without=("sfgd", "chain", "modules"))
def wrong_position(run):
    """A few channels lie elsewhere than s12 says, which some partners feel more than others."""
    run.culprits = np.arange(run.size) % 40 == 7
    run.delay += run.culprits[run.channel] * (0.4 + 0.7 * np.cos(0.3 * run.channel[::-1]))


@situation("fault", "second_peak")
def clock_slips(run):
    """Some boards are a tick late in a random 40% of the events."""
    _move(run, 8.0 * (run.random.random(len(run)) < 0.4))


@situation("fault", "s12_scale", without=("modules",))
def s12_flipped(run):
    run.s12_factor = -1.0


@situation("fault", "s12_scale", without=("modules",))
def s12_in_wrong_unit(run):
    run.s12_factor = 1e-3 if run.random.random() < 0.5 else 10.0


@situation("fault", "time_unit")
def seconds_as_ns(run):
    run.digitise, run.s12_factor = lambda times: times * 1e-9, 1e-9


@situation("fault", "time_unit")
def picoseconds_as_ns(run):
    run.digitise, run.s12_factor = lambda times: np.rint(times * 1e3), 1e3


def _far_channels(run, distance):
    """Some channels lie this far from their partners, and only pairs in the window are kept."""
    run.truth /= 8
    run.s12 = run.s12 / 8
    run.culprits = np.arange(run.size) % 24 == 7
    run.truth += distance * run.culprits
    run.select(np.abs(np.subtract(*run.times)) <= WINDOW)


@situation("fault", "window")
def window_cuts_peak(run):
    run.set_widths(1.5)
    _far_channels(run, WINDOW)


@situation("fault", "no_peak")
def window_misses_peak(run):
    flat_background_10(run)
    _far_channels(run, 2 * WINDOW)


@situation("fault", "time_walk")
def time_walk(run):
    """Channels differ in gain, so walk shifts each by its own amount."""
    gain = run.random.lognormal(0, 0.4, run.size)
    run.charge = gain[run.channel] * run.random.lognormal(3, 0.6, run.channel.shape)
    run.delay += 12 / np.sqrt(run.charge)


@situation("fault", "weak_link", without=("modules",))
def accidental_bridges(run):
    """Two copies of the detector, joined by ten accidentals."""
    count, size = len(run), run.size
    run.select(np.repeat(np.arange(count), 2))
    run.channel[:, 1::2] += size
    run.size, run.truth = 2 * size, np.r_[run.truth, run.truth[::-1] + 7]
    run.start[1::2] += 500
    run.set_widths(0.5)
    bridges = 2 * run.random.choice(count, 10, replace=False)
    run.channel[1, bridges] += size
    run.signal[bridges], run.stray[bridges] = False, _flat(run, 10)


@situation("fault", "references")
def contradicting_references(run):
    a, b = run.channel[:, 0].tolist()
    run.keywords = {"reference": {a: run.truth[a], b: run.truth[b] + 3}}


@situation("fault", "no_peak")
def no_peak(run):
    _background(run, 1.0, _flat(run))


@situation("fault", "wrap")
def undeclared_wrap(run):
    run.digitise = lambda times: times % 1024


@situation("fault", "wrap")
def wrong_wrap(run):
    run.digitise, run.keywords = lambda times: times % 1024, {"period": 1000}


@situation("fault", "wrap")
def several_periods(run):
    period = np.where(run.some_boards(0.5), 10240, 20480)[run.channel]
    run.digitise, run.keywords = lambda times: times % period, {"period": 20480}


@situation("fault", "wrap")
def offsets_near_half_a_period(run):
    run.truth = run.truth / 8 + 128 * run.some_boards(0.25)
    run.digitise, run.keywords = lambda times: times % 256, {"period": 256}


@situation("fault", "pile_up")
def zero_means_no_hit(run):
    """Only pairs within the window are kept, so both hits are missing or neither."""
    run.start = run.random.uniform(200, 400, len(run))
    _background(run, 0.3, np.zeros(len(run)))
    run.digitise = lambda times: times * run.signal


@situation("fault", "locked_clock")
def pulser_locked_to_the_clock(run):
    run.start, run.s12 = np.rint(run.start / 1000) * 1000, np.zeros(len(run))
    run.set_widths(0.05)
    run.digitise = lambda times: np.floor(times / 2.5) * 2.5


@situation("fault", "locked_clock")
def locked_pulser_with_accidentals(run):
    pulser_locked_to_the_clock(run)
    flat_background_10(run)


@situation("fault", "window")
def window_under_a_tick(run):
    run.digitise, run.s12 = lambda times: np.floor(times / 25) * 25, 0 * run.s12
    run.select(np.subtract(*run.digitise(run.times)) == 0)


@situation("fault", "repeated_rows")
def repeated_rows(run):
    """The same quarter of a run, four times over."""
    run.select(np.tile(np.arange(len(run) // 4), 4))


@situation("fault", "shared_hits")
def shared_hits_without_events(run):
    run.set_widths(np.array([[1.0], [0.3]]))
    _share_hits(run)
