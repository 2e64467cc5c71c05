import numpy as np
import pytest

from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.kalman import Kalman, Transition
from planefix.fusion.filter.states import CORE
from tests.support.drives import corner_drive, fuse, timeline_of


def problem(count):
    random, kalman = np.random.default_rng(count), Kalman()
    kalman.add(9)
    root = random.normal(size=kalman.covariance.shape)
    kalman.restart(slice(None), 0.0, root @ root.T * 1e-4)
    rows = Rows.zeros(count, 1)
    rows.core[:, :6], rows.slots[:, 0] = (
        random.normal(size=(count, 6)),
        CORE + random.integers(9, size=count),
    )
    rows.weights[:], rows.variance[:], rows.clock[:] = 1.0, 0.01, np.arange(count) % 3 - 1
    rows.innovation = random.normal(0, 0.1, count) + 1000.0 * (rows.clock + 1)
    return kalman, rows


@pytest.mark.parametrize("count", [12, 90])
def test_the_update_equals_the_textbook_one_on_double_differences(count):
    kalman, rows = problem(count)
    jacobian = np.zeros((count, len(kalman.state)))
    jacobian[:, :CORE], jacobian[np.arange(count), rows.slots[:, 0]] = rows.core, 1.0
    eye = np.eye(count)
    difference = np.array(
        [eye[i] - (i % 3 > 0) * eye[i % 3] for i in range(count) if i not in (1, 2)]
    )
    h, prior = difference @ jacobian, kalman.covariance.copy()
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + 0.01 * difference @ difference.T)
    kalman.update(rows)
    np.testing.assert_allclose(kalman.state, gain @ difference @ rows.innovation, atol=1e-9)
    np.testing.assert_allclose(kalman.covariance, prior - gain @ h @ prior, atol=1e-12)


@pytest.mark.parametrize("bad", [[0], [1], [4, 5, 20]])
def test_the_gate_finds_outliers_even_in_a_reference_row(bad):
    kalman, rows = problem(30)
    rows.innovation[bad] += 3.0
    screened = kalman.screen(rows, 4.0)
    assert np.flatnonzero(~screened.accepted).tolist() == bad
    assert np.all(screened.residual[bad] > 2)
    assert not kalman.state.any()


def test_released_slots_come_back_clean():
    kalman, rows = problem(12)
    kalman.update(rows)
    kalman.drop([CORE + 2])
    assert kalman.add(1) == [CORE + 2]
    assert not kalman.covariance[CORE + 2].any()
    assert kalman.state[CORE + 2] == 0


def test_a_follower_rebuilds_the_covariance_of_a_whole_drive_from_its_steps(monkeypatch):
    pairs, start, fork = [], Kalman.__init__, Kalman.__deepcopy__

    def forked(kalman, memo):
        twin = fork(kalman, memo)
        pairs[-1][1][: len(twin.state), : len(twin.state)] = twin.covariance
        return twin

    def followed(kalman):
        start(kalman)
        pairs.append((kalman, own := np.zeros((400, 400))))

        def follow(step):
            live = own[: len(kalman.state), : len(kalman.state)]
            if isinstance(step, Transition):
                rows = step.jacobian @ live[step.sources]
                rows[:, step.states] = rows[:, step.sources] @ step.jacobian.T + step.noise
                live[step.states], live[:, step.states] = rows, rows.T
            else:
                live -= step.cross.T @ step.cross

        kalman.followers.append(follow)

    monkeypatch.setattr(Kalman, "__init__", followed)
    monkeypatch.setattr(Kalman, "__deepcopy__", forked)
    timeline = [sent for sent in timeline_of(corner_drive()) if sent.second < 12]
    assert fuse(corner_drive(), timeline).solutions[-1].diagnostics.planes
    for kalman, own in pairs:
        size = len(kalman.state)
        np.testing.assert_allclose(own[:size, :size], kalman.covariance, atol=1e-8, rtol=1e-6)
    with pytest.raises(ValueError, match="read-only"):
        pairs[0][0].covariance[0, 0] = 0
