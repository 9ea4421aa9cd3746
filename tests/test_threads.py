import threading

import pytest

from dtgv_cli.arrays.threads import map_threads


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_values_keep_their_order_in_nested_calls_too(threads):
    table = map_threads(lambda i: map_threads(lambda j: i * j, range(7), threads), range(9), threads)
    assert table == [[i * j for j in range(7)] for i in range(9)]


@pytest.mark.parametrize("in_caller", [True, False])
def test_a_failure_in_any_thread_reaches_the_caller(in_caller):
    both, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail_in_one(_):
        both.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise KeyError("one of two")

    with pytest.raises(KeyError, match="one of two"):
        map_threads(fail_in_one, range(2), 2)
