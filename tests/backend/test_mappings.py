import jax
import numpy as np
import pytest
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.backend import compiling, mappings
from ppl_em.backend.host import running
from ppl_em.models import gaussian_mixture


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of .* is degenerate")
@pytest.mark.skipif(mappings.used_and_allowed() is None, reason="This system has no limit on mappings.")
def test_many_models_stay_within_the_limit_and_leave_the_users_code_compiled(monkeypatch):
    traces, measure, method = [], mappings.used_and_allowed, em.EM(gaussian_mixture, num_starts=2)
    monkeypatch.setattr(running, "_COMPILING", -np.inf)  # Otherwise such small fits compile next to nothing.
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    first = method.run(KEY, FAITHFUL, 2)
    compiling.Compiled.release_all()
    allowed = measure()[0] + 2500  # Room for about three models.
    monkeypatch.setattr(mappings, "used_and_allowed", lambda: (measure()[0], allowed))
    monkeypatch.setattr(compiling, "_room", mappings.Room(compiling.Compiled.release_all))
    for num_components in range(7, 1, -1):
        last = method.run(KEY, FAITHFUL, num_components)
        assert measure()[0] < allowed
    assert last.objective == first.objective
    assert own(1.0) == 2
    assert len(traces) == 1
