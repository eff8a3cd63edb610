import js from '@eslint/js';
import globals from 'globals';

export default [
  { ignores: ['target/', 'tests/did-ion/target/'] },
  js.configs.recommended,
  { files: ['api/explorer/**', 'clients/js/**'], languageOptions: { globals: globals.browser } },
  { files: ['tests/**', 'benches/**', 'scripts/**'], languageOptions: { globals: globals.node } },
  { files: ['tests/clients/explorer.test.mjs'], languageOptions: { globals: globals.browser } },
];
