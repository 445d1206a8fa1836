"""Which samples that stand apart are kept, and when `denoise` says that it cannot tell."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gcvax
from gcvax.denoising.parts.pulses import Events, pulses_among

pytestmark = pytest.mark.filterwarnings("ignore::gcvax.DoubtfulFitWarning")
K = np.arange(600.0)
SLOW, NOISE = np.cos(K / 110), 0.1 * np.random.default_rng(0).normal(size=600)
NO_EVENTS = Events(np.zeros((2, 600)), np.zeros(600, bool), np.zeros(600))
SPIKE_ROWS = np.array([13, 61, 74, 158, 207, 219, 331, 352, 419, 497, 508, 583])
SPIKES = np.bincount(SPIKE_ROWS, [2, -1.5, 3, 1.2, -2.5, 2, 1.5, -3, 2.2, 1.8, -2, 2.6], 600)


def kept_of(rows, sizes, events=NO_EVENTS):
    """Of outliers whose sizes are spread evenly up to 30 times the noise."""
    return pulses_among(K, rows, sizes, np.full(len(rows), -np.log(60)), events).rows


def doubts_of(*data, **options):
    return " ".join(f"{doubt.kind}: {doubt}" for doubt in gcvax.denoise(*data, **options).doubts)


def test_spikes_at_random_times_seldom_pass_for_pulses():
    rng = np.random.default_rng(0)
    draws = (np.sort(rng.choice(600, rng.integers(4, 30), replace=False)) for _ in range(1000))
    sized = ((rows, rng.choice([-1, 1], len(rows)) * rng.uniform(5, 30, len(rows))) for rows in draws)
    assert sum(kept_of(rows, sizes).size > 0 for rows, sizes in sized) <= 2


@settings(max_examples=30, deadline=None, derandomize=True)
@given(beat=st.integers(25, 45), first=st.integers(0, 24), missed=st.integers(1, 11))
def test_a_train_is_kept_past_a_missed_beat_and_the_spike_between_beats_is_not(beat, first, missed):
    train = np.delete(np.arange(first, 600, beat), missed)
    rows = np.union1d(train, [first + 5 * beat + beat // 2])
    np.testing.assert_array_equal(kept_of(rows, np.full(len(rows), 10.0)), train)


def test_a_train_takes_in_no_spike_near_its_beat_and_goes_on_past_two_missed_beats():
    train = np.delete(np.arange(20, 600, 40), [2, 3])
    rows = np.union1d(train, [303, 386])
    np.testing.assert_array_equal(kept_of(rows, np.full(len(rows), 10.0)), train)


def test_three_spikes_in_a_row_are_a_pulse_alone_and_chance_among_many():
    run, sizes = np.array([280, 281, 282]), np.array([3.0, 4.5, 3.0])
    assert kept_of(run, sizes).tolist() == run.tolist()
    among = 10 * SPIKES + np.bincount(run, sizes, 600)
    assert not kept_of(np.flatnonzero(among), among[among != 0]).size


@pytest.mark.parametrize(("tips", "kept"), [([100, 250, 300, 450], [100, 250, 300, 450]), ([100], [])])
def test_tips_of_summits_are_kept_if_there_are_several(tips, kept):
    events = NO_EVENTS._replace(summits=np.isin(K, [100, 250, 300, 450, 550]) * 1.0)
    sizes = 10 * SPIKES + 20 * np.isin(K, tips)
    assert kept_of(np.flatnonzero(sizes), sizes[sizes != 0], events).tolist() == kept


@pytest.mark.slow
def test_a_narrow_peak_is_kept_among_spikes():
    peak = 3 * np.exp(-(((K - 280) / 1.7) ** 2))
    fit = gcvax.denoise(SLOW + peak + NOISE + SPIKES)
    assert fit.outliers[SPIKE_ROWS].all() and not fit.outliers[peak > 0.01].any()
    assert abs(fit(K) - SLOW - peak).max() < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("factor", [4, 0.3])
def test_pulses_have_their_own_height_when_the_noise_follows_the_level(factor):
    truth = np.exp(3 * SLOW) * np.where(K % 47 == 20, factor, 1)
    fit = gcvax.denoise(truth * np.exp(NOISE / 2))
    assert "goes as the level" in str(fit) and "Pulses kept" in str(fit)
    assert abs(fit(K) / truth - 1).max() < 0.2


@pytest.mark.slow
def test_a_few_blips_on_a_beat_are_a_close_call():
    y = SLOW + NOISE + 2 * (K % 150 == 80)
    assert "spike_or_pulse: The sample" in doubts_of(y) and "outliers=True" in doubts_of(y)
    assert not doubts_of(y, outliers=True) and not doubts_of(SLOW + NOISE + 2 * (K % 50 == 30))


@pytest.mark.slow
@pytest.mark.parametrize(("width", "is_doubted"), [(40, True), (300, False)])
def test_a_spike_among_many_jumps_could_be_a_brief_level(width, is_doubted):
    assert ("a level that soon ended" in doubts_of(2 * (K // width % 2) + NOISE + 2 * (K == 20))) == is_doubted


@pytest.mark.slow
@pytest.mark.parametrize(("size", "is_doubted"), [(-2, True), (2, False)])
def test_a_spike_near_a_jump_is_doubted_if_it_lies_at_the_other_level(size, is_doubted):
    assert ("spike_at_a_jump" in doubts_of(2 * (K >= 300) + NOISE + size * (K == 301))) == is_doubted


@pytest.mark.slow
def test_a_sample_that_its_neighbours_cannot_check_is_named():
    t = np.append(K[:30], 60)
    assert "follows the sample at 60" in doubts_of(t, np.sin(t / 4) + NOISE[:31] / 3)
    assert not doubts_of(np.sin(K[:31] / 4) + NOISE[:31] / 3)
    assert not doubts_of(t, np.sin(t / 4) + NOISE[:31] / 30)


@pytest.mark.slow
def test_heavy_tails_that_swallow_most_of_a_short_record_are_doubted():
    ringing = np.bincount(range(9, 16), [0.42, 0.54, 0.3, 0.06, -0.12, 0.22, -0.11], 24)
    fit = gcvax.denoise(ringing + 0.025 * np.random.default_rng(2).normal(size=24))
    assert fit.parts["heavy_tails"] and "Most of the variation is taken for noise" in fit.doubts[0]
