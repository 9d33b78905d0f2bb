// Uses an empty server through node-redis. Arguments: its port on 127.0.0.1, and the RESP version.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { BasicClientSideCache, WatchError, createClient } = require("redis");

const [port, RESP] = process.argv.slice(2).map(Number);
const connect = (options) => createClient({ socket: { host: "127.0.0.1", port }, RESP, ...options }).connect();

async function commands(client) {
  assert.equal((await client.clientInfo()).resp, RESP);
  assert.equal(await client.set("greeting", "héllo", { expiration: { type: "EX", value: 1000 } }), "OK");
  assert.deepEqual(await client.mGet(["greeting", "missing"]), ["héllo", null]);
  assert.equal(await client.hSet("hash", { a: 1, b: 2 }), 2);
  assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1", b: "2" });
  const members = [{ value: "a", score: 1.5 }, { value: "b", score: Infinity }];
  assert.equal(await client.zAdd("scores", members), 2);
  assert.deepEqual(await client.zRangeWithScores("scores", 0, -1), members);
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);
}

async function pipeline(client) {
  const batch = client.multi();
  const counts = Array.from({ length: 1000 }, (_, index) => index + 1);
  counts.forEach(() => batch.incr("counter"));
  assert.deepEqual(await batch.execAsPipeline(), counts);
}

async function transaction(client, other) {
  assert.deepEqual(await client.multi().set("balance", 10).decrBy("balance", 3).exec(), ["OK", 7]);
  await client.watch("balance");
  await other.set("balance", 100);
  await assert.rejects(client.multi().set("balance", 0).exec(), WatchError);
  assert.equal(await client.get("balance"), "100");
}

async function script(client) {
  const text = "return {KEYS[1], redis.call('INCRBY', KEYS[1], ARGV[1])}";
  const input = { keys: ["sum"], arguments: ["2"] };
  assert.deepEqual(await client.eval(text, input), ["sum", 2]);
  assert.deepEqual(await client.evalSha(await client.scriptLoad(text), input), ["sum", 4]);
}

async function pubsub(client) {
  const subscriber = await connect();
  let deliver;
  const received = new Promise((resolve) => (deliver = resolve));
  await subscriber.subscribe("news", (message, channel) => deliver([channel, message]));
  assert.equal(await client.publish("news", "hello"), 1);
  assert.deepEqual(await received, ["news", "hello"]);
  await subscriber.unsubscribe("news");
  assert.equal(await client.publish("news", "unheard"), 0);
  await subscriber.close();
}

async function clientSideCache(writer) {
  const cache = new BasicClientSideCache();
  const reader = await connect({ clientSideCache: cache });
  const counts = () => ({ hits: cache.stats().hitCount, misses: cache.stats().missCount });

  await writer.set("price", "10");
  assert.equal(await reader.get("price"), "10");
  assert.equal(await reader.get("price"), "10");
  assert.deepEqual(counts(), { hits: 1, misses: 1 });

  const invalidated = once(cache, "invalidate");
  await writer.set("price", "11");
  assert.equal(String(await invalidated), "price");
  assert.equal(await reader.get("price"), "11");
  assert.deepEqual(counts(), { hits: 1, misses: 2 });
  await reader.close();
}

async function main() {
  const clients = [await connect(), await connect()];
  for (const check of [commands, pipeline, transaction, script, pubsub]) await check(...clients);
  // node-redis has its cache in RESP3 only.
  if (RESP === 3) await clientSideCache(clients[0]);
  for (const client of clients) await client.close();
  console.log("finished");
}

main();
