import numpy as np
import pytest

from csistore.channel import Bases, Runner, from_arrays
from csistore.sinr import Conditions
from csistore.tucker.rate_control import serving_sensitivity
from csistore.tucker.rate_control.sensitivity import analyse_sensitivity
from csistore.tucker.validation.check import sinr_in
from csistore.tucker.validation.comparison import Comparisons
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from csistore.tucker.validation.uses import USES, VARIANTS
from tests.support.data import noise

X = noise(4, 2, 3, 6, 5)
SIZE = 3e-4


@pytest.mark.parametrize("use", USES)
def test_costs_are_the_variance_that_small_errors_cause(use, monkeypatch):
    """With every instant counted in full, and no target to stand for a bias.

    The analysis adds up a link's two roles as if they were independent, so it is a little high.
    """
    monkeypatch.setattr(serving_sensitivity, "_trial_weights", lambda *_: 1)
    source, runner, serving = from_arrays(X), Runner(), from_arrays(X).serving
    bases = Bases(*(np.eye(size, dtype=np.complex64)[None] for size in source.ranks))
    geometry, conditions = Geometry.of(source, runner), Conditions(noise_power=3, streams=2)
    cases = [
        case
        for seed in range(2)
        for case in draw_cases(source, geometry, conditions, [use], seed, "analysis", runner)
        if case.kind == "random"
    ]
    exact = sinr_in(source, cases, runner, fits=True)
    found = analyse_sensitivity(source, bases, list(VARIANTS[use]), cases, 0, runner)
    np.testing.assert_allclose(found.rx.sum(-1), found.tx.sum(-1), rtol=1e-3)
    for place, variant in enumerate(VARIANTS[use]):
        own = [number for number, case in enumerate(cases) if case.variant == variant]
        chosen, variances = [cases[number] for number in own], []
        for seed in range(1, 9):
            spoiled = from_arrays(X + SIZE * noise(*X.shape, seed=seed), serving=serving)
            ours = sinr_in(spoiled, chosen, runner, fits=True)
            (compared,) = Comparisons(chosen, [exact[number] for number in own], ours).uses[use]
            variances.append(np.mean(compared.errors**2))
        per_link = found.rx[place].sum(-1) / source.energies
        assert 2 * SIZE**2 * X.shape[-1] * per_link.sum() == pytest.approx(
            np.mean(variances), rel=0.4
        )
