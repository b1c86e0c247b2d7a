"""A name that joins the library must not break a user's plugin that already has it."""

from ibfem.scenario.packages import _RESERVED, installed
from ibfem.scenario.registry import find

MINE = "import ibfem\nclass Mine(ibfem.GatedChannel):\n    name = '{}'\n"


def test_a_users_channel_wins_over_a_later_one_of_the_library(tmp_path):
    shipped = {e.plugin.name for e in installed().entries if e.kind == "channel"}
    assert (later := shipped - _RESERVED)
    for name in later:
        (path := tmp_path / f"{name}.py").write_text(MINE.format(name))
        assert find("channel", name, [path]).__name__ == "Mine"
        assert find("channel", name).__module__.startswith("ibfem_plugins.")
