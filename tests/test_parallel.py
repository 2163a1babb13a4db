import os
from pathlib import Path

import pytest

from foreroad import InputError
from foreroad.parallel import Job, forked_map, run_jobs


def test_a_forked_map_keeps_its_order_in_other_processes():
    results = list(forked_map(lambda number: (number**2, os.getpid()), range(20), workers=2))
    assert [square for square, _ in results] == [number**2 for number in range(20)]
    assert os.getpid() not in {pid for _, pid in results}


@pytest.mark.parametrize("workers", [1, 2])
def test_a_job_waits_for_those_that_it_needs_and_bad_input_comes_back_plainly(workers):
    def refuse():
        raise InputError(f"saw {Path('first').read_text()}")

    with pytest.raises(InputError, match="saw done"):
        run_jobs({"second": Job(refuse, ["first"]), "first": Job(lambda: Path("first").write_text("done"))}, workers)


def test_a_job_that_dies_fails_the_whole():
    with pytest.raises(ChildProcessError, match="doomed ended with exit code 9"):
        run_jobs({"doomed": Job(lambda: os._exit(9))}, 2)
