// Writes through ioredis's cluster client until its input ends. Its argument is the port of a node on 127.0.0.1.

const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");
const { Cluster } = require("ioredis");

const client = new Cluster([{ host: "127.0.0.1", port: Number(process.argv[2]) }], { maxRedirections: 200 });
const keys = Array.from({ length: 400 }, (_, number) => `node:${number}`);

async function write(value) {
  await Promise.all(keys.map((key) => client.set(key, value)));
  return Promise.all(keys.map((key) => client.get(key)));
}

async function main() {
  let isOver = false;
  process.stdin.on("end", () => (isOver = true)).resume();
  await write(0);
  console.log("writing");
  while (!isOver) {
    assert.ok(!(await write(1)).includes(null));
    await setTimeout(50);
  }
  assert.deepEqual(await write(2), keys.map(() => "2"));
  client.disconnect();
  console.log("finished");
}

main();
