"""Integer validation, the NLOS tests and the models of multipath, on small made-up inputs."""

import math

import numpy as np
import pytest
import scipy.stats

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import ambiguity_function
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import f_tail, largest_valid_subset
from planefix.fusion.aiding.satellites.ambiguity.resolver import AmbiguityResolver
from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.multipath import CommonMultipath, predict_multipath
from planefix.fusion.aiding.satellites.errors.nlos import classify_nlos
from planefix.fusion.aiding.satellites.errors.noise import noise_level
from planefix.fusion.aiding.satellites.errors.signal_processes import (
    ErrorProcesses,
    predict_signals,
)
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import signal_key
from planefix.fusion.faults import Reason
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.sensors.gnss.residuals import RESIDUAL
from planefix.fusion.settings import Settings

EYE = np.eye(3)


def sky(count, seed=0):
    """RESIDUAL rows of one signal each, with z up."""
    random, rows = np.random.default_rng(seed), np.zeros(count, RESIDUAL)
    up, around = random.uniform(0.3, 1.4, count), random.uniform(0, math.tau, count)
    rows["key"], rows["elevation"] = [signal_key(k + 1, 0) for k in range(count)], up
    rows["sight_ecef"] = np.c_[np.cos(up) * np.sin(around), np.cos(up) * np.cos(around), np.sin(up)]
    return rows


def subset_of(floats, *sigmas):
    count, covariances = len(floats), [np.diag(each**2) for each in sigmas]
    return largest_valid_subset(floats, covariances, np.arange(count), False, np.full(count, -1))


def test_partial_fixing_leaves_out_an_imprecise_ambiguity_and_one_that_is_no_integer():
    integers, sigmas = np.arange(12.0), np.r_[np.full(11, 0.04), 0.6]
    floats = integers + np.random.default_rng(1).normal(0, sigmas)
    floats[3] += 0.45
    subset = subset_of(floats, sigmas)
    assert set(range(12)) - set(subset.rows.tolist()) == {3, 11}
    assert subset.found.best.tolist() == integers[subset.rows].tolist()
    assert 0 < subset.margin < subset_of(integers[subset.rows], sigmas[subset.rows]).margin


def test_a_wider_covariance_costs_the_ambiguity_that_it_leaves_in_doubt():
    sigmas, floats = np.full(9, 0.05), np.r_[np.zeros(8), 0.1]
    assert len(subset_of(floats, sigmas).rows) == 9
    assert subset_of(floats, sigmas, np.r_[sigmas[:8], 0.5]).rows.tolist() == list(range(8))


def test_a_close_fit_of_many_integers_outweighs_a_covariance_that_is_wider_all_over():
    sigmas = np.full(12, 0.05)
    assert subset_of(np.zeros(12), 8 * sigmas).reason == Reason.IMPRECISE
    assert len(subset_of(np.zeros(12), sigmas, 8 * sigmas).rows) == 12


def test_a_reference_phase_that_is_the_outlier_is_named():
    covariance, references = 0.03**2 * (np.eye(12) + 1), np.repeat([7, 40], [7, 5])
    covariance[:7, 7:] = covariance[7:, :7] = 0.0
    floats = 0.4 * (references == 40)
    subset = largest_valid_subset(floats, [covariance], np.arange(12), False, references)
    assert (subset.reason, subset.bad_reference) == (Reason.PHASE_MISFIT, 40)


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_the_tail_of_the_f_distribution_is_scipy_s(size):
    for norm in (0.0, 0.3, 5.0, 60.0, 1e4):
        assert f_tail(size, norm) == pytest.approx(
            scipy.stats.f.sf(norm / size, size, 20), abs=1e-12
        )


def test_too_few_or_imprecise_ambiguities_are_not_fixed():
    assert subset_of(np.zeros(5), np.full(5, 0.02)).reason == Reason.FEW_PHASES
    assert subset_of(np.full(9, 0.2), np.full(9, 0.5)).reason == Reason.IMPRECISE


def test_the_ambiguity_function_is_a_likelihood_ratio_against_chance():
    random, sigmas, groups = np.random.default_rng(3), np.full(4, 0.12), np.zeros(4, np.int64)
    ratios = [math.exp(ambiguity_function(random.random(4), sigmas, groups)) for _ in range(20_000)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)
    assert ambiguity_function(np.arange(4) + 0.37, sigmas, groups) > 2


def pseudoranges(errors_m, seed, sigma_m=100.0):
    kalman, model = Kalman(), empty_model(len(errors_m))
    kalman.initialise(POSITION, 0.0, sigma_m**2)
    model.core[:, POSITION], model.innovation[:] = -sky(len(errors_m), seed)["sight_ecef"], errors_m
    model.variance[:], model.nuisance[:] = 1.0, 0
    return kalman, model


def taken_for_nlos(errors_m, seed, sigma_m=100.0):
    kalman, model = pseudoranges(errors_m, seed, sigma_m)
    return ~classify_nlos(kalman.arrays[1], model, sky(len(errors_m), seed))


def test_the_mixture_finds_three_long_pseudoranges_more_often_than_the_gate():
    errors_m, plain, ours = np.r_[90.0, 60, 35, np.zeros(6)], 0, 0
    for seed in range(100):
        kalman, model = pseudoranges(errors_m, seed)
        plain += not kalman.gate(model, 3.3).accepted[:3].any()
        ours += taken_for_nlos(errors_m, seed)[:3].all()
    assert ours > plain + 10


def test_one_pseudorange_that_is_far_too_short_costs_only_itself():
    for seed in range(20):
        assert taken_for_nlos(np.r_[-300.0, np.zeros(13)], seed).tolist() == [True] + [False] * 13


@pytest.mark.parametrize(("sigma_m", "is_nlos"), [(0.05, True), (50.0, False)])
def test_with_no_redundancy_only_a_good_position_shows_a_long_pseudorange(sigma_m, is_nlos):
    found = taken_for_nlos(77 + np.r_[12.0, np.zeros(3)], 0, sigma_m)
    assert found.tolist() == [is_nlos] + [False] * 3


def test_a_position_that_was_never_fixed_keeps_the_error_that_multipath_leaves():
    multipath, rows = CommonMultipath(), sky(9)
    rows["cofactor"] = rows["code_scale"] = 1.0
    epoch = WeightedEpoch(0, 1.0, np.zeros(3), rows, satellites=9, overhead=20)
    nav = Navigator(Settings(), ImuBuffer(EYE), SECOND, np.zeros(3)).for_kernel()
    predict_multipath(nav, multipath.model, epoch, noise_level(0.25, 0.02))
    assert multipath.obstruction > 0.4
    assert 0.2 < multipath.floored(1e-4 * EYE).trace() / multipath.covariance.trace() < 0.3
    assert multipath.floored(1e4 * EYE) == pytest.approx(1e4 * EYE)


def sigmas_at_rest(with_multipath, epochs=40):
    """The position's 3D sigma after each second of five fixed phases, with 10 mm of multipath."""
    navigator = Navigator(Settings(), ImuBuffer(EYE), SECOND, np.zeros(3))
    kalman, rows, sigmas_m = navigator.kalman, sky(5), []
    epoch = WeightedEpoch(SECOND, 1.0, np.zeros(3), rows, satellites=5, overhead=5)
    rows["elevation"], rows["wavelength_m"] = math.pi / 2, 0.19  # so that all weigh alike
    signals = SignalStates(kalman, differential=True)
    kalman.initialise(POSITION, 0.0, 1.0)
    for second in range(epochs):
        signals.admit(rows, second * SECOND, False, with_multipath)
        processes = ErrorProcesses(1.0, 0.0, 60.0, 0.0, 1.0, 900.0, 0.01, 75.0, 0.0, 0.0)
        predict_signals(*kalman.arrays, rows, signals.slots, processes)
        model = range_model(navigator.for_kernel(), signals.slots, epoch, rows, carrier=True)
        model.variance[:] = 0.003**2
        kalman.update(model)
        sigmas_m.append(math.sqrt(kalman.variance(POSITION)))
    return sigmas_m


def test_a_stop_in_a_street_does_not_average_phase_multipath_away():
    design = np.c_[sky(5)["sight_ecef"], np.ones(5)]
    dilution = math.sqrt(np.linalg.inv(design.T @ design)[:3, :3].trace())
    street, open_sky = sigmas_at_rest(True), sigmas_at_rest(False)
    assert street[0] == pytest.approx(dilution * math.hypot(0.01, 0.003), rel=0.02)
    # The best mean of a Gauss-Markov process over T has its variance over 1 + T / (2 tau).
    assert street[-1] == pytest.approx(dilution * 0.01 / math.sqrt(1 + 39 / 150), rel=0.03)
    assert open_sky[-1] == pytest.approx(dilution * 0.003 / math.sqrt(40), rel=0.02)


def resolved(cycles, shift_ecef=None):
    """The navigator, and whether each of three epochs with these precise floats was contradicted."""
    navigator = Navigator(Settings(), ImuBuffer(EYE), SECOND, np.array([0, 0, 6.36e6]))
    kalman, rows, variance = navigator.kalman, sky(6), np.full(6, 1e-5)
    kalman.initialise(POSITION, kalman.core()[POSITION], 1e-4)
    rows["wavelength_m"], signals = 0.19, SignalStates(kalman, differential=True)
    signals.admit(rows, SECOND, False, False)
    slots = signals.table["ambiguity"][rows["key"]]
    kalman.initialise(slots, 0.0, 1e-6)
    signals.phase_biases.start(0, slots[:1], np.ones(1), SECOND)
    kalman.augment(slots, 0.19 * np.array(cycles), POSITION, rows["sight_ecef"], 1e-6 * np.eye(6))
    signals.table["age"][rows["key"]], resolver, results = 5, AmbiguityResolver(), []
    for second in range(1, 4):
        carriers = CarrierPhases(
            rows, variance, variance, variance > 0, kalman.core()[POSITION], 0.02, 6, 0, 6, 0, 1.0
        )
        carriers = carriers._replace(time_ns=second * SECOND)
        results.append(resolver.resolve(navigator, signals, carriers, True, shift_ecef))
    return navigator, [result.reason == Reason.CONTRADICTED for result in results]


@pytest.mark.parametrize(
    ("cycles", "inflated"),
    [([0.45] * 6, False), ([0.0, 0.45, 0.7, 0.3, 0.55, 0.35], True)],
    ids=["the stored bias is wrong", "the position is wrong"],
)
def test_floats_that_are_not_integers_blame_the_stored_bias_before_the_position(cycles, inflated):
    navigator, contradicted = resolved(cycles)
    assert contradicted == [True, inflated, inflated]
    assert navigator.inflations == inflated


def test_particles_that_have_diverged_do_not_contradict_floats_that_are_integers():
    navigator, contradicted = resolved([0.0] * 6, np.array([0.07, -0.07, 0.09]))
    assert not any(contradicted)
    assert navigator.inflations == 0
