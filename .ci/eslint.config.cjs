// The scripts under tests/ run in Node, and some of their functions in the browser that they drive.
const js = require("@eslint/js");
const globals = require("globals");

module.exports = [js.configs.recommended, { languageOptions: { globals: { ...globals.node, ...globals.browser } } }];
