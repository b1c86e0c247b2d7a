"""The compiled printing of a run's tables, against Python's."""

import numpy as np
import pytest

from ibfem.results import tables
from ibfem.simulation.events import Events
from ibfem.simulation.printing import Printer

pytestmark = pytest.mark.solver


def test_numbers_have_the_same_text():
    random = np.random.default_rng(0)
    any_bits = random.integers(2**64, size=50_000, dtype=np.uint64).view(float)
    scales = 10.0 ** random.integers(-16, 6, 50_000)
    ties = (random.integers(10**9, 10**10, len(scales)) + 0.5) * scales
    short = random.integers(-9999, 9999, len(scales)) * scales * 1e4
    tens = np.outer(10.0 ** np.arange(-323, 308), [1, 1 - 1e-16, 1 - 4e-11, 1 - 6e-11, 1 + 3e-16])
    odd = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1234567890.5, 1234567891.5]
    values = np.concatenate([any_bits, ties, short, tens.ravel(), odd]).tolist()
    assert Printer(3).row(values).split(b",") == tables.row_text(values).split(b",")


def test_names_stay_text(tmp_path):
    names = ("=1+1", 'a "b", c', "two\nlines", "'", "é" * 200)
    named = np.array([np.roll(range(len(names)), k) for k in range(3)])
    events = Events(np.arange(5) / 8, named, np.arange(5) / 4, names)
    header = f"{','.join(tables.EVENT_COLUMNS)}\n".encode()
    (path := tmp_path / "events.csv").write_bytes(header + (text := Printer(3).events(events)))
    assert list(tables.read_events(path).itertuples(index=False, name=None)) == list(events)
    assert b",=" not in text
