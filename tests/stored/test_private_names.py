import io
import pickle

import jax.numpy as jnp
import pytest

import diffrax_splitting as dsp
from diffrax_splitting import _moved

from ..helpers import assert_close
from . import private_names

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("version", private_names.RELEASES)
def test_a_pickle_opens_whole(version):
    stored = pickle.loads(private_names.file_of(version).read_bytes())
    for name, public in stored["public"].items():
        assert public is getattr(dsp, name)

    y = (1.0, 0.2)
    for name, terms in private_names.varying_terms().items():
        state = y if name == "heston" else jnp.array(y)
        old, new = (
            x.vf_prod(0.5, state, None, terms.contr(0.0, 0.5))
            for x in (stored["varying_terms"][name], terms)
        )
        assert_close(old, new)
    lengths = [rule(0.0, 1.0, None) for rule in stored["rules"]]
    assert_close(lengths, [0.1 ** (2 / 3), 1 / 4])
    assert abs(stored["multilevel"].mean) < 0.4


def test_every_moved_module_is_named_by_a_released_pickle():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module.removeprefix("diffrax_splitting."))
            return super().find_class(module, name)

    for file in private_names.file_of("0.3.0").parent.glob("*.pickle"):
        Noting(io.BytesIO(file.read_bytes())).load()
    assert set(_moved.MODULES) - named == set()
