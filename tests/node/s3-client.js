// node s3-client.js BUCKET PREFIX SOURCE DESTINATION
// Takes each file of SOURCE through the AWS SDK, set up by the environment alone, to DESTINATION.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { S3, GetObjectCommand, PutObjectCommand } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const [Bucket, prefix, source, destination] = process.argv.slice(2);
const s3 = new S3();

for (const name of fs.readdirSync(source, { recursive: true })) {
  const file = path.join(source, name);
  const stat = fs.statSync(file);
  if (!stat.isFile()) continue;
  const params = { Bucket, Key: prefix + name, Body: fs.createReadStream(file) };
  await (stat.size > 5 << 20 ? new Upload({ client: s3, params }).done() : s3.putObject(params));
}

for (const { Key, Size } of (await s3.listObjectsV2({ Bucket, Prefix: prefix })).Contents) {
  const file = path.join(destination, Key.slice(prefix.length));
  fs.mkdirSync(path.dirname(file), { recursive: true });
  await pipeline((await s3.getObject({ Bucket, Key })).Body, fs.createWriteStream(file));
  assert.equal(fs.statSync(file).size, Size, Key);
}

const original = { Bucket, Key: `${prefix}original` };
const copy = { Bucket, Key: `${prefix}copy` };
const text = "a string, signed whole";
await s3.putObject({ ...original, Body: text });
await s3.copyObject({ ...copy, CopySource: `${Bucket}/${original.Key}` });
const ranged = await s3.getObject({ ...copy, Range: "bytes=2-7" });
assert.equal(await ranged.Body.transformToString(), text.slice(2, 8));
assert.equal(await (await fetch(await getSignedUrl(s3, new GetObjectCommand(copy)))).text(), text);

// Presigned without a body, the URL would carry the checksum of an empty one.
const presigner = new S3({ requestChecksumCalculation: "WHEN_REQUIRED" });
const url = await getSignedUrl(presigner, new PutObjectCommand(original));
assert.equal((await fetch(url, { method: "PUT", body: "sent by URL" })).status, 200);
assert.equal(await (await s3.getObject(original)).Body.transformToString(), "sent by URL");
await s3.deleteObjects({ Bucket, Delete: { Objects: [{ Key: original.Key }, { Key: copy.Key }] } });
