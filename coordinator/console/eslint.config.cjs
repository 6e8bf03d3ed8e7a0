// CommonJS, so that NODE_PATH can name the modules, which .ci/run keeps outside the checkout.
const globals = require("globals");

module.exports = [
  require("@eslint/js").configs.recommended,
  { files: ["*.js"], languageOptions: { globals: globals.browser } },
  { files: ["**/*.cjs"], languageOptions: { globals: globals.node } },
];
