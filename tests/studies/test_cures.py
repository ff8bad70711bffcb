"""All records share one shape, so that the search compiles once."""

import json

import jax
import numpy as np
import pytest
from scipy import linalg, signal, stats

import jaxrecon as rc
from jaxrecon.estimation._origin import origin_of
from jaxrecon.studies._linear_record import linear_record
from jaxrecon.studies._trial_pass import Changes, try_changes

ROWS = 240
STEP = np.array([[0.97, 0.97], [-0.05, 0.97]])


def sway(x, at):
    return STEP @ x


def position(x, at):
    return x[0]


def cart(push=0.4, fix=1.0, reference=0.7, prior=100.0, **additions):
    return rc.Model(
        rc.Gaussian(np.zeros(2), std=prior),
        rc.Discrete(sway, noise=rc.Noise(std=np.array([0.0, push]))),
        {
            "fix": rc.Sensor(position, noise=rc.Noise(std=fix), **additions),
            "reference": rc.Sensor(position, noise=rc.Noise(std=reference)),
        },
    )


def record(fault="", seed=0):
    rng = np.random.default_rng(seed)
    pushes = 0.4 * rng.normal(size=ROWS + 50) + (fault == "force")
    pushes[80::40] += 6 * (fault == "jumps")
    states = [np.zeros(2)]
    for push in pushes:
        states.append(STEP @ states[-1] + [0, push])
    path, now = np.array(states)[:, 0], np.arange(50, ROWS + 50)
    fix = np.interp(now - {"delay": 0.5, "long delay": 3}.get(fault, 0), range(len(path)), path)
    fix += rng.normal(size=ROWS) * np.where((fault == "changing") & (now > 170), 5, 1)
    fix += {
        "offset": 1.5,
        "large offset": 40,
        "scale factor": 0.15 * path[now],
        "slow error": signal.lfilter([2 * np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=ROWS)),
        "heavy tails": 15 * (now % 30 == 7),
    }.get(fault, 0)
    fix[rng.random(ROWS) < 0.1] = np.nan
    return rc.Data(now, {"fix": fix, "reference": path[now] + 0.7 * rng.normal(size=ROWS)})


def test_the_slopes_and_curvatures_are_those_of_the_dense_likelihood():
    data = record("offset")
    estimate = rc.filter(cart(prior=5.0), data)
    linear, prior = linear_record(estimate, origin_of(estimate))
    places, tried = Changes.places(2, 2), np.zeros(14)
    tried[[places.process[1], places.noise[0], places.slow[0], places.offset[1]]] = 0.5, -0.3, 2, 1
    found = try_changes(linear, prior, tried, np.array([7.0, 1.0]))

    powers = np.array([np.linalg.matrix_power(STEP, k)[0] for k in range(ROWS)])
    pushed = linalg.toeplitz(powers[:, 1], np.zeros(ROWS))[:, 1:]
    seen = np.r_[~np.isnan(data.readings["fix"]), np.ones(ROWS, bool)]

    def spread(pattern, matrix):
        return np.kron(pattern, matrix)[np.ix_(seen, seen)]

    both, fix, reference = np.ones((2, 2)), np.diag([1, 0]), np.diag([0, 1])
    changes = [
        spread(both, 0.16 * np.exp(0.5) * pushed @ pushed.T),
        spread(fix, np.exp(-0.3) * np.eye(ROWS)),
        spread(fix, linalg.toeplitz(np.exp(-np.arange(ROWS) / 7))),
    ]
    cov = changes[0] + changes[1] + 2 * changes[2]
    cov += spread(both, 25 * powers @ powers.T) + spread(reference, 0.49 * np.eye(ROWS))
    offset = np.repeat([0.0, 1.0], ROWS)[seen]
    readings = np.r_[data.readings["fix"], data.readings["reference"]][seen] - offset
    inverse = np.linalg.inv(cov)
    pull = inverse @ readings
    chosen = [places.process[1], places.noise[0], places.slow[0], places.offset[1]]
    slopes = [(pull @ change @ pull - np.sum(inverse * change)) / 2 for change in changes]
    signatures = np.array([*(change @ pull / 2**0.5 for change in changes), offset])
    curvature = signatures @ inverse @ signatures.T
    curvature[3, :3] = curvature[:3, 3] = 0

    expected = stats.multivariate_normal.logpdf(readings, cov=cov)
    assert found.log_likelihood.sum() == pytest.approx(expected)
    np.testing.assert_allclose(
        (found.seen - found.expected)[np.array(chosen)], [*slopes, pull @ offset]
    )
    np.testing.assert_allclose(np.asarray(found.curvature)[np.ix_(chosen, chosen)], curvature)


@pytest.mark.parametrize("noise", [(0.4, 1.0, 0.7), (3.0, 0.2, 4.0)], ids=["tuned", "untuned"])
@pytest.mark.parametrize(
    ("fault", "size", "keyword"),
    [
        ("offset", 1.5, "error"),
        ("slow error", 2.0, "error"),
        ("scale factor", 0.15, "error"),
        ("delay", 0.5, "delay"),
        ("long delay", 3.0, "delay"),
        ("heavy tails", None, "outliers"),
    ],
)
def test_each_addition_is_named_with_its_size_and_its_line(fault, size, keyword, noise):
    found = rc.diagnose(rc.filter(cart(*noise), record(fault)))
    ((sensor, cure),) = found.cures.items()
    assert not found.ok and cure.kind in fault and cure.line in found.verdict
    # Two sensors of one quantity can only show how they differ.
    assert sensor == "fix" or f"{fault} in fix" in " ".join(cure.alternatives)
    assert size is None or abs(cure.size) == pytest.approx(size, rel=0.35)
    assert list(eval(f"dict({cure.line})")) == [keyword] and "wider than" not in found.verdict
    assert (
        json.loads(json.dumps(found.to_dict(), allow_nan=False))["cures"][sensor]["kind"] in fault
    )


@pytest.mark.parametrize("fault", ["", "force", "jumps", "changing"])
def test_wrong_noise_and_wrong_dynamics_are_not_blamed_on_a_sensor(fault):
    for seed, noise in enumerate([(0.02, 1.0, 0.7), (8.0, 0.1, 0.7), (0.4, 30.0, 0.05)]):
        found = rc.diagnose(rc.filter(cart(*noise), record(fault, seed)))
        assert not found.ok and not found.cures


def test_false_cures_are_about_as_rare_as_stated():
    found = [rc.diagnose(rc.filter(cart(), record(seed=k)), confidence=0.8) for k in range(20)]
    assert sum(bool(each.cures) for each in found) <= 4 and sum(e.ok for e in found) >= 14


def test_the_line_cures_the_model():
    data = record("slow error")
    cure = rc.diagnose(rc.filter(cart(), data)).cures["fix"]
    assert 4 < cure.time < 25
    assert rc.diagnose(rc.filter(cart(**eval(f"dict({cure.line})")), data)).ok


def test_a_gate_handles_tails_and_hides_no_offset():
    tails, offset = (
        rc.diagnose(rc.filter(cart(), record(fault), outliers=rc.Gate()))
        for fault in ("heavy tails", "large offset")
    )
    assert tails.ok
    assert [abs(cure.size) for cure in offset.cures.values()] == pytest.approx([40], rel=0.02)


def test_an_estimate_that_has_lost_its_model():
    def copied(fault):
        return jax.tree.map(lambda leaf: leaf, rc.filter(cart(), record(fault)))

    alone = rc.diagnose(copied("delay"))
    assert not alone.cures and "model= and data=" in alone.verdict
    assert rc.diagnose(copied("delay"), model=cart(), data=record("delay")).cures["fix"].size > 0
    for fault in ("offset", "heavy tails"):
        assert rc.diagnose(copied(fault)).cures["fix"].kind == fault
        assert not rc.diagnose(copied(fault), cures=False).cures
    with pytest.raises(ValueError, match="do not give the estimate's innovations"):
        rc.diagnose(copied("delay"), model=cart(), data=record(seed=1))
    with pytest.raises(TypeError, match="together"):
        rc.diagnose(copied("delay"), model=cart())
    with pytest.raises(TypeError, match="'confidense'"):
        rc.diagnose(copied("delay"), confidense=0.9)


def test_the_noise_of_an_input_is_no_delay_and_a_lone_sensor_is_unchecked():
    model = rc.Model(
        rc.Gaussian(0.0, std=100.0),
        rc.Discrete(lambda x, at: x + at.inputs),
        {"fix": rc.Sensor(lambda x, at: x, noise=rc.Noise(std=1.0))},
        input_noise=rc.Noise(std=1.0),
    )
    for seed in range(3):
        fix, speed = np.random.default_rng(seed).normal(size=(2, 1000))
        found = rc.diagnose(rc.filter(model, rc.Data(np.arange(1000), {"fix": fix}, speed)))
        assert found.ok and "nothing else checks fix" in found.verdict


def test_a_resumed_run_is_replayed_from_its_start():
    whole = record()
    earlier = rc.filter(cart(), whole)
    later = rc.Data(whole.time + ROWS, whole.readings)
    estimate = rc.filter(cart(), later, start=earlier)
    found = try_changes(*linear_record(estimate, origin_of(estimate)), np.zeros(14), np.ones(2))
    np.testing.assert_allclose(found.log_likelihood, estimate.step_log_likelihood)
