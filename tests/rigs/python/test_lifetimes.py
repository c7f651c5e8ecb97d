"""The cases of tests/lifetimes.txt. A filter on the log of events plays the callback."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import PATIENCE, message, until

import benchbus
import can


def linger():
    """Long enough to catch a call that does not wait."""
    time.sleep(0.15)


def is_closed(bus):
    try:
        bus.counters()
    except can.CanOperationError:
        return True
    return False


def jam(bus):
    bus.sim_fault(benchbus.Fault.BUS_JAM)
    bus.send(message())
    return bus


@pytest.fixture
def beside():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


@pytest.fixture
def enter():
    """Runs `work` on a bus's thread of events, and gives what is set once that is over."""
    log = logging.getLogger("can.benchbus")

    def enter(bus, work):
        entered, left = threading.Event(), threading.Event()

        def callback(record):
            if bus.channel_info in record.getMessage() and not entered.is_set():
                entered.set()
                work()
                linger()
                left.set()
            return True

        log.addFilter(callback)
        bus.sim_fault(benchbus.Fault.OVERRUN)
        assert entered.wait(PATIENCE)
        return left

    before = list(log.filters)
    yield enter
    log.filters = before


def test_a_close_wakes_a_blocked_read(join, beside):
    bus = join()
    reader = beside(bus.recv)
    linger()
    bus.shutdown()
    assert isinstance(reader.exception(PATIENCE), can.CanOperationError)


def test_a_close_ends_a_write_that_waits_for_room(join, beside):
    bus = jam(join())
    with pytest.raises(can.CanTimeoutError):
        for _ in range(5000):
            bus.send(message(), 0.2)
    writer = beside(bus.send, message())
    linger()
    with pytest.raises(can.CanOperationError):
        bus.shutdown()
    assert isinstance(writer.exception(PATIENCE), can.CanOperationError)


def test_a_second_close_waits_for_the_first(join, beside):
    bus = jam(join())
    beside(bus.shutdown)
    until(lambda: bus._is_shutdown)
    bus.shutdown()
    assert is_closed(bus)


def test_only_one_close_reports_unsent_frames(join, beside):
    bus = jam(join())
    closes = [beside(bus.shutdown), beside(bus.shutdown)]
    [error] = filter(None, (close.exception(PATIENCE) for close in closes))
    assert "did not reach" in str(error) or "may not have reached" in str(error)


def test_both_closes_wait_for_a_running_callback(join, beside, enter):
    bus = join()
    left = enter(bus, lambda: until(lambda: bus._is_shutdown))
    first = beside(lambda: bus.shutdown() or left.is_set())
    until(lambda: bus._is_shutdown)
    bus.shutdown()
    assert left.is_set() and first.result(PATIENCE)


def test_a_close_waits_for_a_callback_that_closed_its_own_device(join, enter):
    bus = join()
    left = enter(bus, bus.shutdown)
    until(lambda: is_closed(bus))
    bus.shutdown()
    assert left.is_set()


def test_two_callbacks_may_close_each_others_devices(join, enter):
    a, b = join(options="?queue=1000"), join(options="?queue=2000")
    both = threading.Barrier(2, timeout=PATIENCE)
    lefts = [
        enter(a, lambda: (both.wait(), b.shutdown())),
        enter(b, lambda: (both.wait(), a.shutdown())),
    ]
    assert all(left.wait(PATIENCE) for left in lefts) and is_closed(a) and is_closed(b)
