"""Adds the paper to the output of `diffrax.citation`."""

import diffrax as dfx

from .stepper import AbstractStepper

_REFERENCE = r"""
% You are using a splitting solver from diffrax-splitting, which implements:
@article{foster2022splitting,
    title={High order splitting methods for {SDE}s satisfying a commutativity condition},
    author={Foster, James and dos Reis, Gon{\c{c}}alo and Strange, Calum},
    journal={arXiv:2210.17543},
    year={2022},
}
"""


def cite(solver: object) -> str | None:
    # `isinstance` sees through wrappers such as `HalfSolver`.
    return _REFERENCE if isinstance(solver, AbstractStepper) else None


def register() -> None:
    dfx.citation_rules.append(cite)
