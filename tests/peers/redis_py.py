"""Uses an empty server through redis-py. Arguments: its port on 127.0.0.1, and the RESP version."""

import sys

import redis


def connect(**options):
    return redis.Redis(host="127.0.0.1", port=int(sys.argv[1]), protocol=int(sys.argv[2]), **options)


def strings(client):
    blob = bytes(range(256)) * 1000
    assert client.set(b"\x00\xff", blob)
    assert client.get(b"\x00\xff") == blob
    assert client.set("lock", "a", nx=True, ex=1000)
    assert client.set("lock", "b", nx=True) is None
    assert client.set("lock", "c", get=True, keepttl=True) == b"a"
    assert 0 < client.ttl("lock") <= 1000
    assert client.mset({"a": 1, "b": 2})
    assert client.mget("a", "missing", "b") == [b"1", None, b"2"]
    assert client.incrbyfloat("a", 0.5) == 1.5
    assert client.delete("a", "b", "missing") == 2


def pipelines(client):
    pipeline = client.pipeline(transaction=False)
    for _ in range(5000):
        pipeline.incr("counter")
    assert pipeline.execute() == list(range(1, 5001))

    pipeline.set("word", "text").incr("word").get("word")
    stored, refused, value = pipeline.execute(raise_on_error=False)
    assert stored is True
    assert isinstance(refused, redis.ResponseError)
    assert str(refused) == "value is not an integer or out of range"
    assert value == b"text"


def collections(client):
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("hash") == {b"a": b"1", b"b": b"2"}
    assert client.hexpire("hash", 1000, "a", "missing") == [1, -2]
    assert client.zadd("board", {"x": 1.5, "y": 2}) == 2
    assert [tuple(pair) for pair in client.zrange("board", 0, -1, withscores=True)] == [(b"x", 1.5), (b"y", 2)]
    assert client.sadd("set", *range(1000)) == 1000
    assert len(set(client.sscan_iter("set"))) == 1000

    entry = client.xadd("stream", {"field": "value"})
    assert client.xgroup_create("stream", "group", "0")
    assert client.xreadgroup("group", "consumer", {"stream": ">"}, block=0)
    assert client.xpending("stream", "group")["min"] == entry
    assert client.xinfo_stream("stream")["groups"] == 1


def transactions(client):
    other, seen = connect(), []

    def double(pipeline):
        seen.append(int(pipeline.get("balance")))
        if len(seen) == 1:
            other.set("balance", 5)
        pipeline.multi()
        pipeline.set("balance", 2 * seen[-1]).rpush("audit", seen[-1])

    client.set("balance", 1)
    assert client.transaction(double, "balance") == [True, 1]
    assert seen == [1, 5]
    assert tuple(other.blpop("audit")) == (b"audit", b"5")
    assert other.blpop("audit", 0.01) is None


def scanning(client):
    keys = {f"user:{number}".encode() for number in range(3000)}
    client.mset(dict.fromkeys(keys, "x"))
    assert set(client.scan_iter(match="user:*", count=100)) == keys


def introspection(client):
    other = connect(db=2, client_name="other")
    assert other.set("elsewhere", 1)
    assert client.exists("elsewhere") == 0

    info = client.info()
    assert info["connected_clients"] >= 2
    assert info["db2"]["keys"] == 1
    assert info["db0"]["keys"] == client.dbsize()

    assert client.config_set("maxclients", 123)
    assert client.config_get("maxclient?") == {"maxclients": "123"}

    (entry,) = [entry for entry in client.client_list() if entry["name"] == "other"]
    assert int(entry["id"]) == other.client_id()
    assert entry["db"] == "2"
    assert entry["lib-name"].startswith("redis-py")
    assert client.client_info()["id"] == client.client_id()


def main():
    client = connect()
    assert client.ping()
    for exercise in (strings, pipelines, collections, transactions, scanning, introspection):
        exercise(client)
    client.set("finished", sys.argv[2])


main()
