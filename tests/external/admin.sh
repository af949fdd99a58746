# shellcheck shell=bash
# A browser for the dashboard, a fuzzer for the API's description, and the reference verifier of webhooks.
need_debian chromium
need_node playwright-core@1.64.1
need_python schemathesis==4.32.5 standardwebhooks==1.4.2
