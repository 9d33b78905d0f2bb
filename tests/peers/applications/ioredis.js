// Uses an empty server through ioredis. Arguments: its port on 127.0.0.1, and the RESP version.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

const [port, protocol] = process.argv.slice(2).map(Number);
const connect = () => new Redis({ host: "127.0.0.1", port, protocol });

async function commands(client) {
  assert.match(await client.client("INFO"), new RegExp(` resp=${protocol}\\b`));
  const blob = Buffer.from([...Array(256).keys()]);
  assert.equal(await client.set("blob", blob, "EX", 1000), "OK");
  assert.deepEqual(await client.getBuffer("blob"), blob);
  assert.equal(await client.get("missing"), null);
  assert.equal(await client.hset("hash", { a: 1, b: 2 }), 2);
  assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });
  assert.equal(await client.zadd("scores", 1.5, "a", 2, "b"), 2);
  assert.deepEqual(await client.zrange("scores", 0, -1, "WITHSCORES"), ["a", "1.5", "b", "2"]);
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);
}

async function pipeline(client) {
  const replies = await client.pipeline(Array.from({ length: 1000 }, () => ["incr", "counter"])).exec();
  assert.deepEqual(replies, Array.from({ length: 1000 }, (_, index) => [null, index + 1]));
}

async function transaction(client, other) {
  assert.deepEqual(await client.multi().set("balance", 10).decrby("balance", 3).exec(), [[null, "OK"], [null, 7]]);
  await client.watch("balance");
  await other.set("balance", 100);
  assert.equal(await client.multi().set("balance", 0).exec(), null);
  assert.equal(await client.get("balance"), "100");
}

async function script(client) {
  client.defineCommand("add", { numberOfKeys: 1, lua: "return {KEYS[1], redis.call('INCRBY', KEYS[1], ARGV[1])}" });
  assert.deepEqual(await client.add("sum", 2), ["sum", 2]);
  assert.deepEqual(await client.add("sum", 3), ["sum", 5]);
  // ioredis answers NOSCRIPT by sending the text again.
  await client.script("FLUSH");
  assert.deepEqual(await client.add("sum", 4), ["sum", 9]);
}

async function pubsub(client, other) {
  assert.equal(await other.subscribe("news"), 1);
  assert.equal(await other.psubscribe("n*"), 2);
  const received = Promise.all([once(other, "message"), once(other, "pmessage")]);
  assert.equal(await client.publish("news", "hello"), 2);
  assert.deepEqual(await received, [["news", "hello"], ["n*", "news", "hello"]]);
}

async function main() {
  const clients = [connect(), connect()];
  for (const check of [commands, pipeline, transaction, script, pubsub]) await check(...clients);
  for (const client of clients) await client.quit();
  console.log("finished");
}

main();
