"""What any release pickled opens whole, and new pickles hold only plain data."""

import copy
import io
import itertools
import json
import pickle
import sys
import zipfile
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mkvlib as mk
from mkvlib import _storage
from tests.library.storage.kept_results import KEPT, numbers
from tools.processes import run

ARCHIVES = sorted(Path(__file__).parent.glob("version-*.zip"))
# They are no results: an exception, and the one object that holds the limits.
BY_CLASS = {"error", "limits"}


def modules_named(pickled):
    """Return the modules that a pickle imports, and those of the pickles inside it."""
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pickle, "loads", lambda data: Listing(io.BytesIO(data)).load())
        pickle.loads(pickled)
    return named


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.stem)
def test_a_released_pickle_opens_whole_and_can_be_kept_again(archive, name):
    with zipfile.ZipFile(archive) as files:
        kept = pickle.loads(files.read(f"{name}.pickle"))
        expected = json.loads(files.read(f"{name}.json"))
    read = numbers(name, kept)
    assert_allclose(read, expected, rtol=1e-12, atol=KEPT[name][2])
    again = pickle.dumps(kept)
    assert_array_equal(numbers(name, pickle.loads(again)), read)
    if name not in BY_CLASS:
        ours = {module for module in modules_named(again) if "mkvlib" in module}
        assert ours == {"mkvlib._storage"}


def test_every_earlier_version_of_the_format_has_an_archive():
    versions = [int(path.stem.split("-")[1]) for path in ARCHIVES]
    assert set(versions) >= set(range(1, _storage.VERSION))


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_library_is_imported():
    code = (
        "import pickle, sys, zipfile\n"
        "print(pickle.loads(zipfile.ZipFile(sys.argv[1]).read('euler run.pickle')))"
    )
    assert "<Run to t=1" in run(sys.executable, "-c", code, ARCHIVES[0]).stdout


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "VERSION", _storage.VERSION + 1)
        later = pickle.dumps(mk.models.Linear())
    for pickled in later, later.replace(b"Linear", b"Future"):
        with pytest.raises(pickle.UnpicklingError, match="upgrade mkvlib"):
            pickle.loads(pickled)


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_a_subclass_keeps_its_class_and_its_attributes(protocol):
    class Tilted(mk.models.DoubleWell):
        def __init__(self, tilt):
            self._tilt = tilt
            super().__init__(sigma=0.3)

        def _b(self, x, mu):
            return super()._b(x, mu) + self._tilt

    x = np.ones((1, 1))
    for kept in (
        copy.deepcopy(Tilted(2)),
        pickle.loads(cloudpickle.dumps(Tilted(2), protocol)),
    ):
        assert type(kept) is Tilted
        assert kept.drift(x, mk.Measure(x)) == 2


def decay(x, mu):
    return -x


class Slotted(mk.Model):
    __slots__ = ("extra",)


class Forgetful(mk.Model):
    def __getstate__(self):
        return vars(self) | {"extra": 0}


class Restoring(mk.Model):
    def __setstate__(self, state):
        vars(self).update(state, extra=2)


@pytest.mark.parametrize(
    ("kind", "extra"), [(Slotted, 1), (Forgetful, 0), (Restoring, 2)]
)
def test_a_subclass_may_have_slots_and_hooks_of_its_own(kind, extra):
    model, x = kind(decay, 1.0), np.ones((1, 1))
    model.extra = 1
    kept = pickle.loads(pickle.dumps(model))
    assert kept.extra == extra and kept.drift(x, mk.Measure(x)) == -1


def test_a_law_keeps_a_users_attributes_and_drops_its_cache():
    law = mk.invariant_law(mk.models.Linear())
    law._mine, before = 1, pickle.dumps(law)
    law.mean()
    assert copy.deepcopy(law)._mine == 1
    assert len(pickle.dumps(law)) < len(before) + 20


def test_a_users_attributes_are_kept_from_either_format():
    run = mk.simulate(mk.models.Linear(), [0, 1], h=1, t_end=1)
    results = run, mk.Measure([1]), mk.Brownian(1), mk.models.DoubleWell()
    for result, name in itertools.product(results, ("a", "_a")):
        vars(result)[name] = 1
        old = _storage.blank(type(result))
        old.__setstate__(dict(vars(result)))  # as release 0.1 kept these
        assert vars(old)[name] == vars(copy.deepcopy(result))[name] == 1


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_solving.simulate", "simulate"),
        ("_solving.laws.invariant.api", "invariant_law"),
        ("_measuring.distances.wasserstein", "wasserstein"),
    ],
)
def test_a_function_is_found_by_its_old_name(module, name):
    assert pickle.loads(f"cmkvlib.{module}\n{name}\n.".encode()) is getattr(mk, name)
