import threading
import time
from contextlib import closing, contextmanager
from functools import partial

import pytest

from clearstack.runtime.executors.executor import Task
from clearstack.runtime.executors.pool import Pool
from clearstack.runtime.executors.threads import Threads
from clearstack.settings.failures import ClusterError


@contextmanager
def pool_of(threads, room=100):
    with closing(Threads(threads, room)) as executor, Pool.on(executor) as pool:
        yield pool


def test_tasks_go_by_their_rank():
    order = []
    with pool_of(1) as pool:
        lane = pool.lane()
        tasks = [Task("tile", "", partial(order.append, rank), rank=(rank,)) for rank in (3, 1, 2, 0)]
        lane.complete(lane.all(map(lane.run, tasks)))
    assert order == [0, 1, 2, 3]


@pytest.mark.parametrize(("memory", "held", "most"), [(10, 0, 4), (40, 0, 2), (40, 30, 1), (500, 0, 1)])
def test_as_many_run_as_the_room_allows_and_one_always_does(memory, held, most):
    running, counts, together = [], [], threading.Barrier(most, timeout=60)

    def work():
        running.append(None)
        together.wait()
        time.sleep(0.01)
        counts.append(len(running))
        running.pop()

    with pool_of(4) as pool, pool.holding(held):
        lane = pool.lane()
        lane.complete(lane.all(lane.run(Task("tile", "", work, memory)) for _ in range(8)))
    assert max(counts) == most


def test_a_failure_ends_its_own_lane_once_its_running_tasks_have():
    begun, done = threading.Event(), []

    def slow():
        begun.set()
        time.sleep(0.2)
        done.append("slow")

    def failing():
        begun.wait()
        return 1 / 0

    tasks = [Task("tile", "", slow), Task("survey", "frames 0 to 9", failing)]
    tasks += [Task("tile", "", partial(done.append, "late"))] * 50
    with pool_of(2) as pool:
        lane = pool.lane()
        with pytest.raises(ClusterError, match=r"the survey of frames 0 to 9 failed \(ZeroDivisionError"):
            lane.complete(lane.all(map(lane.run, tasks)))
        assert "slow" in done
        assert len(done) < 50
        assert pool.lane().map("opening", abs, [-1, -2]) == [1, 2]


def test_hunger_waits_for_an_idle_worker():
    events = []

    async def feed(lane):
        for _ in range(3):
            lane.spawn(lane.run(Task("tile", "", lambda: (time.sleep(0.02), events.append("task")))))
        await lane.hunger()
        events.append("hunger")

    with pool_of(1) as pool:
        (lane := pool.lane()).complete(feed(lane))
    assert events == ["task", "task", "task", "hunger"]
