"""Gains at a few photoelectrons, against the gains that the charges were drawn with."""

import numpy as np
import pytest

import gpucal

CHANNELS, PAIRS = 150, 90_000


def drawn(kind, least=0, light=2.5, attenuation=np.inf, pairs=PAIRS):
    """Only pairs with at least ``least`` photoelectrons in both hits are recorded."""
    random = np.random.default_rng(1)
    logs = random.normal(0, 0.3, CHANNELS)
    first = random.integers(CHANNELS, size=pairs)
    channel = np.array([first, (first + random.integers(1, CHANNELS, pairs)) % CHANNELS])
    gain, distance = np.exp(logs[channel]), random.uniform(0, 100, channel.shape)
    mean = light * random.gamma(4, 1 / 4, pairs) * np.exp((50 - distance) / attenuation)
    count = random.poisson(mean * gain if "efficiency" in kind else mean)
    smeared = random.normal(count, 0.15 * np.sqrt(count))
    charge = {
        "efficiency": count,
        "efficiency in ADC": 37.5 * count,
        "smeared efficiency": smeared,
        "efficiency over a pedestal": random.normal(smeared, 0.1),
        "amplified": gain * count,
        "amplified in ADC": np.rint(40 * gain * smeared),
        "continuous": gain * mean * random.lognormal(0, 0.35, count.shape),
    }[kind]
    kept = count.min(axis=0) >= least
    columns = {"ch": channel, "q": charge, "d": distance}
    table = {f"{name}{n + 1}": v[n, kept] for name, v in columns.items() for n in (0, 1)}
    return table, logs - logs.mean()


def assert_right(result, logs):
    assert result.offsets @ logs / (logs @ logs) == pytest.approx(1, abs=0.03)
    assert np.std((result.offsets - logs) / result.errors) == pytest.approx(1, abs=0.18)
    assert not result.summary["findings"]
    assert (result.status == "ok").all()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("kind", "least"),
    [
        *(("efficiency", least) for least in (0, 1, 2)),
        ("efficiency in ADC", 1),
        ("smeared efficiency", 0),
        ("efficiency over a pedestal", 0),
        *((kind, least) for kind in ("amplified", "amplified in ADC") for least in (0, 1)),
        ("continuous", 0),
    ],
)
def test_gains_are_right_in_dim_light(kind, least, robust):
    table, logs = drawn(kind, least)
    assert_right(gpucal.gain(table, errors=True, robust=robust, strict=True), logs)


@pytest.mark.parametrize(
    ("kind", "least"), [("efficiency", 0), ("efficiency", 1), ("continuous", 0)]
)
def test_a_robust_fit_leaves_out_sparks(kind, least):
    table, logs = drawn(kind, least)
    spark = (table["ch1"] < 40) & (np.arange(len(table["ch1"])) % 10 == 0)
    table["q1"] = table["q1"] + 200 * spark
    result = gpucal.gain(table, errors=True, robust=True)
    assert_right(result, logs)
    assert result.summary["background_share"] == pytest.approx(spark.mean(), abs=0.01)
    plain = gpucal.gain(table, errors=True)
    assert "heavy_tails" in [finding["code"] for finding in plain.summary["findings"]]
    assert (
        np.mean((np.abs(plain.offsets - logs) > 5 * plain.errors) & (plain.status == "ok")) < 0.01
    )


@pytest.mark.parametrize("how", [{"attenuation": 80}, {"fit_attenuation": True}])
def test_counts_allow_for_attenuation(how):
    table, logs = drawn("efficiency", least=1, attenuation=80)
    result = gpucal.gain(table, errors=True, **how)
    assert_right(result, logs)
    assert result.summary.get("attenuation", 80) == pytest.approx(80, rel=0.03)


def test_counts_give_the_most_likely_ratio(backend):
    """For two channels, that is the ratio of their summed counts."""
    q1, q2 = np.random.default_rng(0).poisson([[3.0], [1.5]], (2, 5000))
    table = {"ch1": np.full(5000, 1), "ch2": np.full(5000, 2), "q1": q1, "q2": q2}
    result = gpucal.gain(table, reference={2: 1.0}, backend=backend)
    assert result.gains[0] == pytest.approx(q1.sum() / q2.sum(), rel=1e-4)
    assert result.summary["dropped"] == {"charge not positive": np.sum(q1 + q2 == 0)}


def test_workers_agree_and_thin_channels_stay_finite():
    table, _ = drawn("efficiency", least=1, pairs=600)
    alone = gpucal.gain(table)
    assert alone.converged
    assert np.abs(alone.offsets).max() < 5
    np.testing.assert_allclose(gpucal.gain(table, workers=2).offsets, alone.offsets, atol=1e-4)


def test_where_the_data_cannot_tell_no_wrong_gain_is_ok():
    table, logs = drawn("smeared efficiency", least=1, pairs=400_000)
    result = gpucal.gain(table, errors=True)
    (finding,) = result.summary["findings"]
    assert finding["code"] == "gain_by_brightness"
    assert finding["text"] in result.warnings
    wrong = np.abs(result.offsets - logs) > 5 * result.errors
    assert wrong.sum() > 10
    assert (result.status[wrong] == "suspect").all()
    with pytest.raises(gpucal.GpucalError, match="gain_by_brightness"):
        gpucal.gain(table, strict=True)
