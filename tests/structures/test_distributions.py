"""A few cases of the sweep of each distribution under each structure."""

import pytest
from distributions_in_structures import assert_is_fitted, in_a_chain, in_groups, with_an_effect, with_crossed_effects


@pytest.mark.slow
@pytest.mark.parametrize(("use", "name"), [(in_groups, "Weibull"), (in_a_chain, "Uniform"), (with_an_effect, "Beta")])
def test_a_distribution_is_fitted_under_a_structure(use, name):
    assert_is_fitted(use(name))


def test_a_start_on_a_spike_of_laplaces_approximation_does_not_win():
    # A mixture gives the effects several modes, and one of the starts climbs to where two of them meet.
    assert_is_fitted(with_crossed_effects("MixtureGeneral"))
