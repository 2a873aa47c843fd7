import { describe, expect, it } from 'vitest';
import { ScriptRefused } from '../../../src/local/scripts/machine.js';
import { LocalScripts } from './local-scripts.js';

function adviceFor(source) {
  const local = new LocalScripts(['k']);
  let thrown: unknown;
  try {
    local.eval(source, ['k']);
  } catch (error) {
    thrown = error;
  }
  expect(thrown).toBeInstanceOf(ScriptRefused);
  expect(local.eval('return 1 + 1')).toBe(2);
  return thrown.advice;
}

describe('a script is stopped, and the next one runs, after', () => {
  it.each([
    ['an endless loop around pcall', 'while true do pcall(function() while true do end end) end'],
    ['a loop in a coroutine in an error handler', 'xpcall(error, coroutine.wrap(function() while true do end end))'],
    ['a pattern that backtracks', `string.find(string.rep('a', 300), string.rep('a*', 12) .. 'b')`],
    ['a loop of large copies', `local s = string.rep('x', 2^16) while true do local t = s .. s end`],
  ])('%s', (_, source) => {
    expect(adviceFor(source)).toMatch(/stopped after 500 ms/);
  });

  // On a busy machine the time may run out first.
  it.each([
    ['a huge string', `local s = 'x' while true do pcall(function() s = s .. s end) end`],
    ['a huge table', 'local t = {} for i = 1, 1e9 do t[i] = i end'],
    ['a huge reply', `local s, t = string.rep('x', 2^20), {} for i = 1, 1000 do t[i] = s end return t`],
    ['a reply that holds itself twice', 'local t = {} t[1], t[2] = t, t return t'],
    ['endless writes', `local s = string.rep('x', 2^20) while true do redis.pcall('rpush', KEYS[1], s) end`],
  ])('%s', (_, source) => {
    expect(adviceFor(source)).toMatch(/64 MiB|stopped after/);
  });

  it('recursion in C that has no limit of its own', () => {
    const source = `local n = 2^18 return string.find(string.rep('a', n), string.rep('a?', n))`;
    expect(adviceFor(source)).toMatch(/overran|stopped after/);
  });

  it.each([
    [`redis.pcall('publish', 'c', 'm') return 1`, /"PUBLISH", which needs Redis/],
    [`while true do pcall(redis.call, 'flushall') end`, /"FLUSHALL", which needs Redis/],
    [`redis.call('mset', KEYS[1], 1, 'other', 2)`, /"other", which is not among its KEYS/],
    [`pcall(getfenv, 0)`, /getfenv/],
  ])('%s', (source, advice) => {
    expect(adviceFor(source)).toMatch(advice);
  });
});

describe('the interpreter', () => {
  it('has no way to files, modules, bytecode or other scripts', () => {
    const local = new LocalScripts();
    const names = local.eval('local t = {} for name in pairs(_G) do t[#t + 1] = name end return t');
    for (const name of ['io', 'require', 'package', 'dofile', 'loadfile', 'debug', 'print']) {
      expect(names).not.toContain(name);
    }
    expect(local.eval('local t = {} for name in pairs(os) do t[#t + 1] = name end return t')).toEqual(['clock']);
    expect(local.eval('return loadstring(string.dump(function() end)) == nil')).toBe(1);
    expect(local.eval(`getmetatable('').__index = {}`).message).toMatch(/readonly/);
    expect(local.eval(`__redis__run('x', 'return 1')`).message).toMatch(/cannot run another/);
  });

  it('takes deep nesting without harm to its memory', () => {
    const local = new LocalScripts();
    expect(local.eval(`return #cjson.encode(cjson.decode(string.rep('[', 999) .. 1 .. string.rep(']', 999)))`)).toBe(
      1999,
    );
    const nested = `local function f() return (string.gsub('a', 'a', f)) end f()`;
    expect(local.eval(nested).message).toMatch(/C stack overflow/);
    expect(local.eval('return cjson.encode({1})')).toBe('[1]');
  });

  it('runs any number of different scripts, and leaves no garbage to the next', () => {
    const local = new LocalScripts();
    for (let n = 0; n < 300; n++) expect(local.eval(`return ${n} --${'x'.repeat(10_000)}`)).toBe(n);
    const hungry = `local s, t = string.rep('x', 2^10), {} for i = 1, 10 do s = s .. s end for i = 1, 25 do t[i] = s .. i end return #t`;
    for (let n = 0; n < 4; n++) expect(local.eval(hungry)).toBe(25);
  });
});
