import threading
import time

import pytest

from xcfstm._threads import run_calls


def test_ctrl_c_stops_the_calls_of_other_threads_at_their_next_pass():
    caller, has_begun, passes = threading.current_thread(), threading.Event(), []

    def fold():
        if threading.current_thread() is caller:
            has_begun.wait()
            raise KeyboardInterrupt
        for _ in range(2000):
            passes.extend(run_calls([has_begun.set, lambda: time.sleep(0.005)], 1))

    with pytest.raises(KeyboardInterrupt):
        run_calls([fold, fold], 2)
    assert 0 < len(passes) < 4000
    assert run_calls([int] * 4, 2) == [0] * 4
