import shutil

import numpy as np
import pytest

from examples import amplifier_ngspice, friction_chain_process
from zoquasar import problems


def test_the_numpy_simulator_is_the_friction_chain():
    problem = problems.friction_chain(num_records=10, length=100)
    u = 2 * np.random.default_rng(0).normal(size=(20, 100, 1))
    params = {name: np.asarray(value) for name, value in problem.x0.items()}
    np.testing.assert_allclose(
        friction_chain_process.chain(**params, u=u[..., 0]),
        problem.simulate(problem.x0, u)[..., 0],
        atol=1e-12,
    )


def test_fits_the_friction_chain_through_a_process(float32):
    before, after = friction_chain_process.main(max_evals=300)
    assert after < before / 5


@pytest.mark.skipif(
    not shutil.which("ngspice"), reason="needs the program ngspice, from apt-get"
)
def test_sizes_an_amplifier_through_ngspice(tmp_path):
    result = amplifier_ngspice.size(tmp_path / "run", max_evals=600)
    microwatts, gains = amplifier_ngspice.simulate(result.x)
    assert microwatts == result.value < 65  # the start takes 606, and the best 52.2
    assert gains["gain"] >= 34 - 1e-6
    assert gains["gain"] - min(gains["low"], gains["high"]) <= 3 + 1e-6

    runs = amplifier_ngspice.table(result)
    assert len(runs) == result.num_evals
    assert (tmp_path / "run").exists()
    assert not runs.duplicated([*result.x]).any()
    assert (runs["fingers"] % 1 == 0).all()
    assert runs[runs["meets"]]["microwatts"].min() == pytest.approx(result.value)
