import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Entry } from '../../src/local/entry.js';
import { Memory } from '../../src/local/memory.js';
import { LocalTier } from './local-tier.js';

function entryOf(key, length, deadline = Infinity) {
  const entry = new Entry(key);
  entry.hold('x'.repeat(length), deadline);
  return entry;
}

describe('Memory', () => {
  it('lets an entry that is put again keep its place only while no eviction is near', () => {
    const memory = new Memory(10_000 * entryOf('10000', 10).size);
    const fill = (from, to) => {
      for (let index = from; index < to; index++) memory.put(entryOf(`${10_000 + index}`, 10));
    };
    fill(0, 4500);
    memory.putAgain(memory.peek('10000'));
    memory.putAgain(entryOf('fresh', 10));
    expect(memory.count).toBe(4501);
    fill(4500, 9000);
    memory.putAgain(memory.peek('10001'));
    fill(9000, 10_002);
    expect(['10000', '10001', '10002'].map((key) => memory.peek(key) !== undefined)).toEqual([false, true, false]);
  });

  it('holds what a plain list in order of use would hold', () => {
    const action = fc.constantFrom('put', 'put', 'resize', 'get', 'peek', 'forget', 'sweep', 'clear');
    const steps = fc.array(fc.tuple(action, fc.constantFrom(...'abcdef'), fc.nat(2200)), {
      maxLength: 60,
      size: 'max',
    });
    fc.assert(
      fc.property(steps, (actions) => {
        const memory = new Memory(2000);
        const made = [];
        let model = [];
        const total = () => model.reduce((bytes, entry) => bytes + entry.size, 0);
        for (const [name, key, length] of actions) {
          const held = model.find((entry) => entry.key === key);
          const others = model.filter((entry) => entry !== held);
          if (name === 'put' || name === 'resize') {
            const entry = (name === 'resize' && held) || new Entry(key);
            entry.hold('x'.repeat(length % 3 ? length >> 3 : length), Infinity);
            made.push(entry);
            memory.put(entry);
            model = entry.size > 2000 ? others : [...others, entry];
            while (total() > 2000) model.shift();
          } else if (name === 'get' || name === 'peek') {
            expect(memory[name](key)).toBe(held);
            if (held && name === 'get') model = [...others, held];
          } else if (name === 'sweep') {
            memory.sweep(0, 2);
          } else {
            memory[name](key);
            model = name === 'clear' ? [] : others;
          }
          expect([memory.bytes, memory.count]).toEqual([total(), model.length]);
          expect([...memory.entries()].every((entry) => model.includes(entry))).toBe(true);
          expect(made.every((entry) => memory.holds(entry) === model.includes(entry))).toBe(true);
        }
      }),
      { seed: 3, numRuns: 300 },
    );
  });

  it('sweeps a few entries at a time, going on from where it stopped', () => {
    const memory = new Memory(1e6);
    for (const key of 'abcde') memory.put(entryOf(key, 1000, key === 'd' ? 200 : 100));
    const types = () => [...memory.entries()].map((entry) => entry.type);
    memory.sweep(150, 2);
    expect(types()).toEqual(['string', 'string', 'string']);
    memory.forget('c');
    memory.sweep(150, 2);
    expect(types()).toEqual(['string']);
    memory.sweep(250, 100);
    expect(memory.bytes).toBe(0);
  });
});

describe('the size of an entry', () => {
  it.each([
    ['hset k # value', 'hdel k #'],
    ['sadd k #', 'srem k #'],
    ['zadd k 1 #', 'zrem k #'],
    ['rpush k #', 'rpop k'],
  ])('follows %s and %s', (add, remove) => {
    const local = new LocalTier(['k']);
    local.lenient(add);
    const size = local.entry('k').size;
    const names = Array.from({ length: 100 }, (_, index) => String(index).repeat(100));
    for (const name of names) local.lenient(add.replace('#', name));
    expect(local.entry('k').size).toBeGreaterThan(size + names.join('').length);
    for (const name of names) local.lenient(remove.replace('#', name));
    expect(local.entry('k').size).toBe(size);
  });
});

describe('a sorted set', () => {
  it('finds a rank in few comparisons after members arrive in order', () => {
    const local = new LocalTier(['k']);
    for (let index = 0; index < 20_000; index++) {
      local.lenient(`zadd k ${index} m${index}`);
      if (index % 4 === 3) local.lenient('zpopmin k');
    }
    let comparisons = 0;
    expect(local.entry('k').value.countLeading(() => ++comparisons > 0)).toBe(15_000);
    expect(comparisons).toBeLessThan(34);
  });
});
