"""Marks for the cases of a test, which say which command runs each."""

import pytest

# CI crosses every check with these solvers, which differ in kind. The others have tests
# of their own orders and laws, and meet the rest of the checks in `make test-all`.
_CROSSED = ("HighOrderStrang", "ItoRungeKutta", "SORT")


def slow(*values):
    """A case that `make test` leaves to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def exhaustive(*values):
    """A case that only `make test-all` runs."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def slow_after_first(names, cases, **options):
    """`parametrize`, with every case but the first marked `slow`."""
    return _marked(names, cases, lambda values: pytest.mark.slow, options)


def exhaustive_after_first(names, cases, **options):
    """`parametrize`, with every case but the first marked `exhaustive`."""
    return _marked(names, cases, lambda values: pytest.mark.exhaustive, options)


def by_solver(names, cases, **options):
    """`parametrize`, for cases that begin with the name of a solver."""

    def mark(values):
        return pytest.mark.slow if values[0] in _CROSSED else pytest.mark.exhaustive

    return _marked(names, cases, mark, options)


def _marked(names, cases, mark_of, options):
    def marked(case):
        if not hasattr(case, "marks"):
            case = pytest.param(*case) if "," in names else pytest.param(case)
        marks = [*case.marks, mark_of(case.values)]
        return pytest.param(*case.values, marks=marks, id=case.id)

    first, *rest = cases
    return pytest.mark.parametrize(names, [first, *map(marked, rest)], **options)
