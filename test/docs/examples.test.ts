import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';

const ROOT = join(__dirname, '../..');
const BLOCK = /^( *)```(?:ts|typescript)\b.*\n([\s\S]*?)^\1```/gm;

function readExamples() {
  const pages = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)];
  return pages
    .filter((page) => page.endsWith('.md') && existsSync(join(ROOT, page)))
    .flatMap((page) => {
      const text = readFileSync(join(ROOT, page), 'utf8');
      return [...text.matchAll(BLOCK)].map((match) => {
        return { page, fenceLine: text.slice(0, match.index).split('\n').length, code: match[2] };
      });
    });
}

/** Only what the package exports can be imported, and it comes from the source. */
function pathsToSource() {
  const { name, exports } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const entries = Object.entries(exports).filter(([subpath]) => subpath !== './package.json');
  const sourceOf = (built) => join(ROOT, built.replace('dist/', 'src/').replace(/js$/, 'ts'));
  return Object.fromEntries(
    entries.map(([subpath, to]) => [name + subpath.slice(1), [sourceOf((to.import ?? to).default)]]),
  );
}

/** Compiles each example as an ES module of its own, and gives the errors by page and line. */
function compile(examples) {
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.convertCompilerOptionsFromJson({ ...config.compilerOptions, paths: pathsToSource() }, ROOT);
  const files = new Map(examples.map((example, index) => [join(ROOT, `example-${index}.mts`), example]));
  const host = { ...ts.createCompilerHost(options), getCurrentDirectory: () => ROOT };
  const { getSourceFile } = host;
  host.getSourceFile = (name, version, ...rest) =>
    files.has(name) ? ts.createSourceFile(name, files.get(name).code, version) : getSourceFile(name, version, ...rest);
  const program = ts.createProgram([...files.keys()], options, host);
  return [...files].flatMap(([name, { page, fenceLine }]) => {
    const file = program.getSourceFile(name);
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((error) => {
      const line = fenceLine + 1 + file.getLineAndCharacterOfPosition(error.start).line;
      return `${page}:${line}: ${ts.flattenDiagnosticMessageText(error.messageText, ' ')}`;
    });
  });
}

test('every TypeScript example in the manual compiles, and a wrong one does not', () => {
  const examples = readExamples();
  const code = "import { slot } from 'redis-cluster-fallback';\nconst text: string = slot('a');";
  expect(examples.length).toBeGreaterThan(0);
  expect(compile([...examples, { page: 'wrong', fenceLine: 0, code }])).toEqual([
    "wrong:2: Type 'number' is not assignable to type 'string'.",
  ]);
});
