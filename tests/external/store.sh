# shellcheck shell=bash
# Real servers and psql, certificates as PostgreSQL's manual makes them, and a user-space file system.
need_debian postgresql pgbouncer openssl bindfs util-linux mount
