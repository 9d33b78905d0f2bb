// Runs BullMQ's queues and workers on an empty server. Argument: its port on 127.0.0.1.

const assert = require("node:assert/strict");
const { Queue, QueueEvents, Worker } = require("bullmq");

const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };

// Gives `check` a queue whose jobs `work` does, and the queue's events.
async function withQueue(name, work, check) {
  const queue = new Queue(name, { connection });
  // From the start of the stream, so that no event is lost to a listener that is not yet reading.
  const events = new QueueEvents(name, { connection, lastEventId: "0-0" });
  const worker = new Worker(name, work, { connection });
  for (const part of [queue, events, worker]) part.on("error", console.error);
  await Promise.all([queue, events, worker].map((part) => part.waitUntilReady()));
  await check(queue, events);
  for (const part of [worker, events, queue]) await part.close();
}

async function plainJobs() {
  const square = async (job) => job.data.number ** 2;
  await withQueue("plain", square, async (queue, events) => {
    const numbers = [...Array(50).keys()];
    const jobs = await queue.addBulk(numbers.map((number) => ({ name: "square", data: { number } })));
    for (const job of jobs) assert.equal(await job.waitUntilFinished(events), job.data.number ** 2);
    assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 50, failed: 0 });
  });
}

async function delayedJobs() {
  const now = async () => Date.now();
  await withQueue("delayed", now, async (queue, events) => {
    const distant = await queue.add("distant", {}, { delay: 3_600_000 });
    const near = await queue.add("near", {}, { delay: 300 });
    assert.ok((await near.waitUntilFinished(events)) >= near.timestamp + 300);
    assert.equal(await distant.getState(), "delayed");
    await distant.promote();
    await distant.waitUntilFinished(events);
    assert.equal(await distant.getState(), "completed");
  });
}

async function retriedJobs() {
  const failAtFirst = async (job) => {
    if (job.attemptsMade < job.data.failures) throw new Error(`failure ${job.attemptsMade + 1}`);
    return { attempt: job.attemptsMade + 1 };
  };
  await withQueue("retried", failAtFirst, async (queue, events) => {
    const options = { attempts: 3, backoff: { type: "exponential", delay: 20 } };
    const recovers = await queue.add("recovers", { failures: 2 }, options);
    assert.deepEqual(await recovers.waitUntilFinished(events), { attempt: 3 });

    const hopeless = await queue.add("hopeless", { failures: 9 }, options);
    await assert.rejects(hopeless.waitUntilFinished(events), { message: "failure 3" });
    const failed = await queue.getFailed();
    assert.deepEqual(failed.map((job) => [job.id, job.attemptsMade, job.stacktrace.length]), [[hopeless.id, 3, 3]]);
  });
}

async function repeatedJobs() {
  let runs = 0;
  const count = async () => ++runs;
  await withQueue("repeated", count, async (queue, events) => {
    const third = new Promise((resolve) => events.on("completed", ({ returnvalue }) => returnvalue === 3 && resolve()));
    await queue.upsertJobScheduler("tick", { every: 100, limit: 3 }, { name: "tick" });
    await third;
    const completed = await queue.getCompleted();
    assert.deepEqual(completed.map((job) => job.returnvalue).sort(), [1, 2, 3]);
    assert.equal(await queue.count(), 0);
    assert.equal(await queue.removeJobScheduler("tick"), true);
  });
}

async function main() {
  for (const check of [plainJobs, delayedJobs, retriedJobs, repeatedJobs]) await check();
  console.log("finished");
}

main();
