# shellcheck shell=bash
# A real browser, a database that can be stopped, and a certified OAuth server that this project did not write.
need_debian chromium nodejs postgresql
need_node playwright-core@1.64.1 oidc-provider@8.8.1
