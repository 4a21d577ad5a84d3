import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from chebmpi.plugin.parts import cores


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.parametrize(("count", "during"), [(1, 1), (2, 1), (16, 2)])
def test_the_limit_lasts_until_the_last_of_overlapping_jobs_ends(monkeypatch, count, during):
    monkeypatch.setattr(cores, "CPU_COUNT", count)
    spare = cores.SpareCore()
    first, second = spare.kept(), spare.kept()
    with threadpool_limits(2, "blas"):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() == {during}
        assert threads() == {2}
