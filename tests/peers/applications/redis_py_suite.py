"""Runs some of redis-py's own tests against one server, and writes an outcome and a test's name on each line of a file.

Arguments: the server's port on 127.0.0.1, the RESP version, that file, the share of the tests to run (`0/3` is every
third, from the first), and the test files or single tests. It runs in the folder of redis-py's source, and succeeds if
pytest came to its end, whatever the outcomes.
"""

import sys
import time
import tracemalloc
from pathlib import Path

import pytest
import redis

port, protocol, report, share, *selection = sys.argv[1:]
url = f"redis://127.0.0.1:{port}/0"


def stay_with_our_server(event, arguments):
    """A few tests name a port of their own, such as 6379. Whatever listens there is not ours to touch."""
    if event == "socket.connect" and arguments[1] != ("127.0.0.1", int(port)):
        pytest.skip(f"it would connect to {arguments[1]}")


def wait_until_nobody_subscribes():
    """Tests count subscribers, and take it for granted that the server has seen the last test's connections close."""
    deadline = time.monotonic() + 10
    with redis.Redis.from_url(url) as client:
        while client.pubsub_channels() or client.pubsub_shardchannels() or client.pubsub_numpat():
            assert time.monotonic() < deadline, "an earlier test's subscriber is still there"
            time.sleep(0.005)


class Plugin:
    def __init__(self):
        self.outcomes = {}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        first, step = map(int, share.split("/"))
        items[:] = items[first::step]

    def pytest_runtest_setup(self, item):
        if item.path.name == "test_pubsub.py":
            wait_until_nobody_subscribes()

    def pytest_runtest_call(self):
        # The suite traces every allocation, which only slows it down.
        tracemalloc.stop()

    def pytest_runtest_logreport(self, report):
        # Setup, call and teardown each report. A test has passed only if all three have.
        if report.failed or self.outcomes.get(report.nodeid, "passed") == "passed":
            self.outcomes[report.nodeid] = report.outcome


sys.addaudithook(stay_with_our_server)
plugin = Plugin()
options = [f"--redis-url={url}", f"--redis-mod-url={url}", f"--protocol={protocol}"]
options += ["-m", "not onlycluster and not redismod and not replica"]
options += ["-p", "no:cacheprovider", "--quiet", "--capture=sys", "--disable-warnings"]
options += ["--override-ini=filterwarnings="]
# pytest's own assertions and tracebacks parse whole files, which takes longer than the tests do.
options += ["--assert=plain", "--tb=native"]
status = pytest.main(options + selection, plugins=[plugin])
Path(report).write_text("".join(f"{outcome} {name}\n" for name, outcome in plugin.outcomes.items()))
sys.exit(0 if status == pytest.ExitCode.TESTS_FAILED else status)
