# shellcheck shell=bash
# Failovers, partitions and takeovers need real servers. The tests start their own.
need_debian postgresql
