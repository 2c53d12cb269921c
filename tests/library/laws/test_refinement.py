"""The loop that refines every grid, on answers whose errors are known."""

import pytest

import mkvlib as mk
from mkvlib._laws.refinement import Refinement, Unresolved


def first_agreement(refinement, errors):
    def solve(level, coarser):
        if isinstance(errors[level], Exception):
            raise errors[level]
        return errors[level]

    return next(
        refinement.agreements(solve, lambda a, b: abs(a - b), "apart by {:.2g}")
    )


def test_it_stops_at_the_aim():
    found = first_agreement(
        Refinement(range(9), 0.02, 0.05), [4.0**-k for k in range(9)]
    )
    assert found.fine == 4**-4 < found.error == found.gap


@pytest.mark.parametrize("options", [{}, {"costly": 3}])
def test_slow_convergence_is_settled_for_with_an_error_that_holds(options):
    errors = [0.1 / 1.3**k for k in range(4)] + [Unresolved("too large"), 0]
    found = first_agreement(Refinement(range(6), 1e-6, 0.02, **options), errors)
    assert found.fine == errors[3] < found.error


def test_a_failure_keeps_its_cause():
    refinement = Refinement(range(3), 1e-6, 1e-3)
    with pytest.raises(Unresolved, match=r"apart by 0\.01"):
        first_agreement(refinement, [0.03, 0.02, 0.01])
    with pytest.raises(Unresolved, match="too large"):
        first_agreement(refinement, [0.03, 0.02, Unresolved("too large")])


def test_only_an_untrusted_grid_may_fail():
    errors = [mk.ConvergenceError("overflow"), 0.0, 0.0]
    assert first_agreement(Refinement(range(3), 0, 0, trusted=1), errors).gap == 0
    with pytest.raises(mk.ConvergenceError, match="overflow"):
        first_agreement(Refinement(range(3), 0, 0), errors)
