"""Limits set by ulimit or a control group count in the refusal before a run."""

import resource
import subprocess
import sys

import pytest

from ibfem.support import memory

GB = 10**9
V1 = "sys/fs/cgroup/memory/job/memory"
V2 = "sys/fs/cgroup/job/memory"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine with 102 GB free and no ulimit, and whatever files a test adds."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)
    write({"proc/meminfo": "MemAvailable: 100000000 kB"})
    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            f"{V2}.max": 8 * GB,
            f"{V2}.current": 7 * GB,
            f"{V2}.stat": f"anon {5 * GB}\ninactive_file {GB}\nactive_file {GB}",
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/job",
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": 1,
            f"{V1}.limit_in_bytes": 8 * GB,
            f"{V1}.usage_in_bytes": 7 * GB,
            f"{V1}.stat": f"total_inactive_file {2 * GB}",
        },
        {"proc/self/cgroup": "0::/the/hosts/name", "sys/fs/cgroup/memory.max": 3 * GB},
    ],
    ids=["v2", "v1", "container"],
)
def test_a_cgroup_gives_its_limit_less_what_it_cannot_reclaim(system, files):
    system(files)
    assert memory.available_bytes() == 3 * GB
    assert memory.shortage(2.9 * GB) is None
    assert "cgroup" in memory.shortage(3.1 * GB)
    assert memory.shortage(2.9 * GB, ranks=4, ranks_here=4)
    assert memory.shortage(8 * GB, ranks=4, ranks_here=1) is None
    assert memory.shortage(8 * GB, ranks=4, ranks_here=1, whole_bytes=2 * GB)


@pytest.mark.parametrize(
    ("kind", "flag"), [(resource.RLIMIT_AS, "-v"), (resource.RLIMIT_DATA, "-d")]
)
def test_a_ulimit_holds_for_each_rank_alone(system, monkeypatch, kind, flag):
    limits = {kind: (2 * GB, 2 * GB)}
    monkeypatch.setattr(resource, "getrlimit", lambda k: limits.get(k, (resource.RLIM_INFINITY,)))
    assert f"ulimit {flag}" in memory.shortage(4 * GB)
    assert memory.shortage(4 * GB, ranks=4, ranks_here=4) is None
    system({"proc/self/status": "VmSize: 1500000 kB\nVmData: 1500000 kB"})
    assert memory.shortage(4 * GB, ranks=4, ranks_here=4)


@pytest.mark.solver
def test_under_ulimit_a_run_is_refused_in_the_words_that_check_warns_with(tmp_path):
    code = """
import resource, ibfem
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)
scenario = ibfem.Scenario(base="passive", domain={"cells": 1200})
print(ibfem.check(scenario)["warnings"][0])
try:
    ibfem.simulate(scenario, "run")
except ibfem.InputError as error:
    print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    warning, refusal = said.splitlines()
    assert "`ulimit -v` allows 2 GB" in warning
    assert "`ulimit -v` allows 2 GB" in refusal
    assert not (tmp_path / "run").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_peak_is_the_process_s_own_and_not_its_parent_s():
    ballast = b"x" * (GB // 2)
    assert memory.peak_bytes() > len(ballast)
    script = "from ibfem.support import memory; print(memory.peak_bytes())"
    assert GB / 100 < int(subprocess.check_output([sys.executable, "-c", script])) < len(ballast)
