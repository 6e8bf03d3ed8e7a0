// The JavaScript SDK with a host name as its endpoint, and Chromium with the URLs that it presigns.
// Arguments: the S3 port, the access key id and the secret key.
"use strict";

const assert = require("node:assert");
const { spawn } = require("node:child_process");
const dns = require("node:dns");
const { once } = require("node:events");
const fs = require("node:fs");
const http = require("node:http");
const os = require("node:os");
const process = require("node:process");
const s3 = require("@aws-sdk/client-s3");
const { getSignedUrl } = require("@aws-sdk/s3-request-presigner");

const [port, accessKeyId, secretAccessKey] = process.argv.slice(2);
// Not every resolver knows the names under localhost, as Chromium does.
const lookup = dns.lookup;
dns.lookup = (name, ...rest) => lookup(name.endsWith(".localhost") ? "127.0.0.1" : name, ...rest);
const endpoint = `http://localhost:${port}`;
const client = new s3.S3Client({ endpoint, region: "us-east-1", credentials: { accessKeyId, secretAccessKey } });
const object = (Key, more) => ({ Bucket: "media", Key, ...more });

async function read(key) {
  return (await client.send(new s3.GetObjectCommand(object(key)))).Body.transformToString();
}

/** Runs a script in a page of another origin, and gives what it sends to /done. */
async function inBrowser(script) {
  const site = http.createServer((request, response) => {
    if (request.url.startsWith("/done?")) {
      site.emit("done", decodeURIComponent(request.url.slice("/done?".length)));
    }
    response.setHeader("content-type", "text/html");
    response.end(`<script>(async () => {${script}})().catch(String).then(it => fetch("/done?" + it))</script>`);
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  const profile = fs.mkdtempSync(`${os.tmpdir()}/browser-`);
  const flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking"];
  flags.push("disable-component-update", "disable-sync", "no-proxy-server", `user-data-dir=${profile}`);
  flags.push("host-resolver-rules=MAP *.localhost 127.0.0.1,MAP * ~NOTFOUND,EXCLUDE 127.0.0.1");
  flags.push(...(process.getuid() === 0 ? ["no-sandbox"] : []));
  const page = `http://127.0.0.1:${site.address().port}/`;
  const browser = spawn("chromium", [...flags.map((flag) => `--${flag}`), page], { stdio: "ignore", timeout: 150_000 });
  const ended = once(browser, "exit");
  const [result] = await Promise.race([once(site, "done"), ended]);
  browser.kill();
  await ended;
  site.close().closeAllConnections();
  fs.rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
  return result;
}

async function main() {
  await client.send(new s3.PutObjectCommand(object("logs/keep", { Body: "from the SDK" })));
  assert.equal(await read("logs/keep"), "from the SDK");
  const listed = await client.send(new s3.ListObjectsV2Command({ Bucket: "media" }));
  assert.deepEqual(listed.Contents.map((it) => it.Key), ["logs/keep"]);
  const asked = object("logs/keep", { ObjectAttributes: ["ETag", "ObjectSize"] });
  assert.equal((await client.send(new s3.GetObjectAttributesCommand(asked))).ObjectSize, 12);

  const up = await getSignedUrl(client, new s3.PutObjectCommand(object("page")));
  const down = await getSignedUrl(client, new s3.GetObjectCommand(object("logs/keep")));
  assert.ok(up.startsWith("http://media.localhost:"), up);
  const seen = await inBrowser(`
    const put = await fetch(${JSON.stringify(up)}, {method: "PUT", body: new Blob(["from a page"], {type: "image/png"})});
    return [put.status, put.headers.has("etag"), await (await fetch(${JSON.stringify(down)})).text()].join();`);
  assert.equal(seen, "200,true,from the SDK");
  assert.equal(await read("page"), "from a page");
}

main();
