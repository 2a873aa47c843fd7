// There is one build, in CommonJS, so that `import` and `require` get the same classes. This gives `import` its default.
export * from './index.js';
export { Redis as default } from './index.js';
