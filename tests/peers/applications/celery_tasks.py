"""Runs Celery with an empty server as its broker and its result store. Argument: the server's port on 127.0.0.1."""

import sys
import time

import pytest
from celery import Celery, chord
from celery.contrib.testing.worker import start_worker

url = f"redis://127.0.0.1:{sys.argv[1]}"
app = Celery("tasks", broker=f"{url}/0", backend=f"{url}/1")


@app.task
def add(left, right):
    return left + right


@app.task
def total(numbers):
    return sum(numbers)


@app.task
def now():
    return time.time()


@app.task(bind=True, max_retries=2)
def fail_at_first(task, failures):
    if task.request.retries < failures:
        raise task.retry(exc=ValueError(f"failure {task.request.retries + 1}"), countdown=0)
    return task.request.retries


early = add.delay(1, 2)
assert early.state == "PENDING"

with start_worker(app, perform_ping_check=False, loglevel="CRITICAL", shutdown_timeout=60):
    assert early.get() == 3
    assert (add.s(1, 2) | add.s(10) | add.s(100)).delay().get() == 113
    assert chord(add.s(number, number) for number in range(20))(total.s()).get() == 380

    sent = time.time()
    assert now.apply_async(countdown=0.3).get() >= sent + 0.29

    assert fail_at_first.delay(2).get() == 2
    hopeless = fail_at_first.delay(9)
    with pytest.raises(ValueError, match="failure 3"):
        hopeless.get()
    assert hopeless.state == "FAILURE"

    # Remote control goes out by pub/sub.
    [reply] = app.control.ping(limit=1, timeout=30)
    assert list(reply.values()) == [{"ok": "pong"}]

assert app.AsyncResult(early.id).result == 3
early.forget()
assert app.AsyncResult(early.id).state == "PENDING"
print("finished")
