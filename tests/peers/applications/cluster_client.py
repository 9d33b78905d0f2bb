"""Writes through redis-py's cluster client until its input ends. Its argument is the port of a node on 127.0.0.1."""

import select
import sys

from redis.backoff import ConstantBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry

client = RedisCluster(host="127.0.0.1", port=int(sys.argv[1]), retry=Retry(ConstantBackoff(0.1), 200))
keys = [f"python:{number}" for number in range(400)]


def write(value):
    for key in keys:
        assert client.set(key, value)
    pipeline = client.pipeline()
    for key in keys:
        pipeline.get(key)
    return pipeline.execute()


write(0)
client.mset_nonatomic({f"still:{number}": number for number in range(3000)})
print("writing", flush=True)
while not select.select([sys.stdin], [], [], 0.05)[0]:
    assert None not in write(1)
assert write(2) == [b"2"] * len(keys)
assert len(list(client.scan_iter("still:*", count=1000))) == 3000
print("finished")
