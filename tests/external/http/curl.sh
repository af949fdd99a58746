#!/bin/sh
# Asks for the employer with curl. INDEED_URL is the broker's base URL for that employer.

curl --silent --show-error --fail-with-body "$INDEED_URL/graphql" \
  --json '{"query": "{ employer { id name } }"}'
