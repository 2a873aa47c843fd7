import packageSlot from 'cluster-key-slot';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { replayMark, sentMark } from '../../src/fallback/replay/marks.js';
import { HASH_SLOTS, slot } from '../../src/index.js';
import { useCluster } from '../support/clients.js';

const context = useCluster({ masters: 1, replicas: 0 });

it('gives what CLUSTER KEYSLOT gives, for any string or Buffer', async () => {
  const [node] = context.cluster.nodes;
  const piece = fc.constantFrom('{', '}', '{}', 'a', 'é', '東', '😀', '\ud800', '\udc00', '\0');
  const key = fc.oneof(
    fc.array(piece).map((pieces) => pieces.join('')),
    fc.string({ unit: 'binary' }),
    fc.array(fc.oneof(fc.constantFrom(123, 125), fc.nat(255))).map((bytes) => Buffer.from(bytes)),
  );
  const agrees = async (each) => slot(each) === (await node.call('CLUSTER', 'KEYSLOT', each));
  await fc.assert(fc.asyncProperty(key, agrees), { seed: 1, numRuns: 3000 });
  expect(slot('user:{}:x}')).toBe(13632);
});

it('agrees with cluster-key-slot, except for the keys that the package gets wrong', async () => {
  const [node] = context.cluster.nodes;
  const text = fc.array(fc.constantFrom('{', '}', 'a', ':', 'é', '東', '😀')).map((pieces) => pieces.join(''));
  const sound = text.filter((key) => !/^[^{]*\{\}/.test(key));
  fc.assert(
    fc.property(sound, (key) => slot(key) === packageSlot(key)),
    { seed: 1, numRuns: 3000 },
  );
  for (const key of ['user:{}:x}', '{}{a}', 'a\ud800', '\udc00b']) {
    const right = await node.call('CLUSTER', 'KEYSLOT', key);
    expect([slot(key), packageSlot(key) === right], JSON.stringify(key)).toEqual([right, false]);
  }
});

it("names each slot's marks within the slot, and as released journals expect", () => {
  for (let index = 0; index < HASH_SLOTS; index++)
    if (slot(replayMark('id', index)) !== index) expect.fail(`slot ${index}`);
  expect([replayMark('id', 0), sentMark('id', 16383)]).toEqual(['__rcf:{05cc}:id', '__rcf:{01k0}:id:sent']);
});
