"""Cuts a primary off from its cluster, and lets it back.

It is to run in network, mount and process namespaces of its own. Its arguments are the paths of `ip` and of the server.
"""

import os
import subprocess
import sys
import time

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry


def ip(line):
    subprocess.run([sys.argv[1], *line.split()], check=True)


def start(number):
    """In a namespace of its own. Its traffic with other nodes and that with this program go by the same bridge."""
    host = f"10.9.0.{number + 2}"
    ip(f"netns add node{number}")
    ip(f"link add near{number} type veth peer name far netns node{number}")
    ip(f"link set near{number} master bridge up")
    ip(f"-n node{number} address add {host}/24 dev far")
    ip(f"-n node{number} link set far up")
    os.mkdir(host)
    command = [sys.argv[1], "netns", "exec", f"node{number}", sys.argv[2], "--bind", host, "--threads", "1"]
    command += ["--cluster-enabled", "yes", "--cluster-node-timeout", "1500", "--save", ""]
    command += ["--requirepass", "secret", "--masterauth", "secret"]
    subprocess.Popen(command, cwd=host, stdout=subprocess.DEVNULL)
    client = redis.Redis(host, password="secret", retry=Retry(NoBackoff(), 0), decode_responses=True)
    client.response_callbacks.clear()
    wait_until(lambda: "connect" not in str(ask(client, "PING")).lower())
    return client


def ask(client, line):
    try:
        return client.execute_command(*line.split())
    except redis.RedisError as error:
        return error


def wait_until(condition):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def cut(action):
    for other in range(1, 4):
        ip(f"-n node0 route {action} blackhole 10.9.0.{other + 2}/32")


subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)
ip("link add bridge type bridge")
ip("address add 10.9.0.1/24 dev bridge")
ip("link set bridge up")
nodes = [start(number) for number in range(4)]
for node, slots in zip(nodes, ["0 5000", "5001 10000", "10001 16383"]):
    assert ask(node, f"CLUSTER ADDSLOTSRANGE {slots}") == "OK"
for node in nodes[1:]:
    assert ask(node, "CLUSTER MEET 10.9.0.2 6379") == "OK"
wait_until(lambda: ask(nodes[3], f"CLUSTER REPLICATE {ask(nodes[0], 'CLUSTER MYID')}") == "OK")
wait_until(lambda: ask(nodes[0], "SET b before") == "OK")
wait_until(lambda: ask(nodes[0], "WAIT 1 100") == 1 and all("slave" in ask(node, "CLUSTER NODES") for node in nodes))

cut("add")
wait_until(lambda: "cluster is down" in str(ask(nodes[0], "SET {b}lost 1")))
wait_until(lambda: ask(nodes[3], "APPEND b ,after") == len("before,after"))
assert "cluster is down" in str(ask(nodes[0], "GET b"))

cut("delete")
wait_until(lambda: "10.9.0.5:6379" in str(ask(nodes[0], "GET b")))
wait_until(lambda: ask(nodes[3], "WAIT 1 100") == 1)
wait_until(lambda: all("fail" not in ask(node, "CLUSTER NODES") for node in nodes))
assert ask(nodes[0], "KEYS *") == ask(nodes[3], "KEYS *") == ["b"]
assert [ask(node, "ROLE")[0] for node in nodes] == ["slave", "master", "master", "master"]
print("finished")
