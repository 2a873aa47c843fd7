// What `require` gets: as with ioredis, the `Redis` class, with every export as a property.
import library = require('./index.js');

const { default: _default, ...named } = Object.getOwnPropertyDescriptors(library);
module.exports = Object.defineProperties(library.Redis, named);
// Spelt out for the tools that find a module's exports by reading it.
Object.defineProperty(module.exports, 'default', { value: library.Redis, enumerable: true });
