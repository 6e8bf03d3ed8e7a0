// ioredis, node-redis and rate-limit-redis.
const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");
const Redis = require("ioredis");
const { RedisStore } = require("rate-limit-redis");
const { createClient } = require("redis");

async function main() {
  const io = new Redis(process.env.REDIS_URL);
  const node = await createClient({ url: process.env.REDIS_URL }).connect();
  const limits = new RedisStore({ sendCommand: (...words) => node.sendCommand(words) });
  await limits.init({ windowMs: 3_600_000 });
  let isOpen = true;
  process.stdin.on("end", () => (isOpen = false)).resume();
  console.log("started");
  let rounds = 0;
  while (isOpen) {
    rounds += 1;
    const replies = await io.multi().incr("js:up").decr("js:down").exec();
    assert.deepEqual(replies, [[null, rounds], [null, -rounds]]);
    assert.deepEqual(await node.multi().get("js:up").get("js:down").exec(), [`${rounds}`, `${-rounds}`]);
    assert.equal((await limits.increment("user")).totalHits, rounds);
    await setTimeout(10);
  }
  assert(rounds > 10);
  console.log(`Node: ${rounds} rounds`);
  await Promise.all([io.quit(), node.close()]);
}

main();
