import ts from 'typescript';
import { expect, it } from 'vitest';

it("the classes are ioredis's to the type checker, replies and events are typed, and no export is missing", {
  timeout: 180_000,
}, () => {
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, '.');
  const file = 'test/client/typed-usage.ts';
  const program = ts.createProgram([file], { ...options, module: ts.ModuleKind.Preserve });
  const problems = program.getSemanticDiagnostics(program.getSourceFile(file)).map(({ file, start, messageText }) => {
    const { line } = file.getLineAndCharacterOfPosition(start);
    return `line ${line + 1}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
  });
  expect(problems).toEqual([]);

  const checker = program.getTypeChecker();
  const exportsOf = (path) => {
    const source = program.getSourceFiles().find(({ fileName }) => fileName.endsWith(path));
    return checker.getExportsOfModule(checker.getSymbolAtLocation(source)).map(({ name }) => name);
  };
  const [ours, theirs] = [exportsOf('src/index.ts'), exportsOf('/ioredis/built/index.d.ts')];
  expect(theirs.length).toBeGreaterThan(30);
  expect(theirs.filter((name) => !ours.includes(name))).toEqual([]);
});
