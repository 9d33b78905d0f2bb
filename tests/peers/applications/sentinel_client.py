"""Writes through a failover by way of Sentinel, and loses nothing that WAIT has confirmed."""

import sys
import time

from redis.exceptions import ConnectionError, TimeoutError
from redis.sentinel import Sentinel

sentinel = Sentinel([("127.0.0.1", int(sys.argv[1]))], socket_timeout=5)
primary = sentinel.master_for("main")
first = sentinel.discover_master("main")
confirmed = set()
afterwards = 0
number = 0

while afterwards < 20:
    number += 1
    try:
        # Sentinel picks a replica by priority, so a write must be on both.
        moved = sentinel.discover_master("main") != first
        wanted = 1 if moved else 2
        _, replicas = primary.pipeline(transaction=False).sadd("confirmed", number).wait(wanted, 1000).execute()
    except (ConnectionError, TimeoutError):
        time.sleep(0.05)
        continue
    if replicas >= wanted:
        confirmed.add(number)
        afterwards += moved
        if len(confirmed) == 20:
            print("writing", flush=True)

assert confirmed <= {int(member) for member in primary.smembers("confirmed")}
print("finished on", sentinel.discover_master("main")[1])
