"""Runs RQ's queues and its forking worker on an empty server. Argument: its port on 127.0.0.1."""

import sys
from datetime import UTC, datetime, timedelta

from redis import Redis
from rq import Queue, Retry, Worker
from rq.job import JobStatus

connection = Redis(host="127.0.0.1", port=int(sys.argv[1]))
queue = Queue(connection=connection)

first = queue.enqueue("math.factorial", 10)
dependent = queue.enqueue("operator.add", 1, 2, depends_on=first)
hopeless = queue.enqueue("operator.truediv", 1, 0, retry=Retry(max=2))
due = queue.enqueue_at(datetime.now(UTC) - timedelta(seconds=5), "operator.mul", 6, 7)
distant = queue.enqueue_in(timedelta(hours=1), "operator.mul", 0, 0)
cancelled = queue.enqueue("operator.neg", 1)
cancelled.cancel()
assert queue.job_ids == [first.id, hopeless.id]
assert dependent.get_status() == JobStatus.DEFERRED
assert due.get_status() == JobStatus.SCHEDULED

# In a burst, the worker returns once the queue is empty.
assert Worker([queue], connection=connection).work(burst=True, with_scheduler=True, logging_level="CRITICAL")

assert [job.return_value(refresh=True) for job in (first, dependent, due)] == [3628800, 3, 42]
assert set(queue.finished_job_registry.get_job_ids()) == {first.id, dependent.id, due.id}
assert queue.failed_job_registry.get_job_ids() == [hopeless.id]
assert "ZeroDivisionError" in hopeless.latest_result().exc_string
hopeless.refresh()
assert hopeless.retries_left == 0
assert queue.scheduled_job_registry.get_job_ids() == [distant.id]
assert cancelled.get_status() == JobStatus.CANCELED
assert Worker.count(connection=connection) == 0
print("finished")
