// What `require` gets: as with ioredis, the `Redis` class, with every export as a property.
import library = require('./index.js');

export = Object.defineProperties(library.Redis, Object.getOwnPropertyDescriptors(library));
