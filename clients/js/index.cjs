// For `require`. Resolving is asynchronous anyway, so the module is loaded at the first call.

/** @type {typeof import('./index.d.cts').getResolver} */
function getResolver(options) {
  return { ion: async (...request) => (await import('./index.js')).getResolver(options).ion(...request) };
}

module.exports = { getResolver };
