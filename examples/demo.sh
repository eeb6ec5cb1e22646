#!/usr/bin/env bash
# Starts a server on a free port, asks it for one group's grants, replays a sample log, and stops it.
set -euo pipefail
linkadapt=${BIN:+$BIN/}linkadapt
log=$(mktemp)
"$linkadapt" serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 2>"$log" &
server=$!
trap 'kill $server 2>/dev/null && wait $server; rm -f "$log"' EXIT

echo "Starting the server. The first start compiles its kernels."
until address=$(grep -om1 'serving on [0-9.:]*' "$log"); do
  kill -0 $server 2>/dev/null || { cat "$log" >&2; exit 1; }
  sleep 0.2
done
echo "$address"
"$linkadapt" select "$(dirname "$0")/umi_16x4.npz" --server "${address##* }" --mcs-table qam256

echo
echo "Replaying a sample log, written from OCUDU's scheduler and receiver on simulated channels."
"$linkadapt" replay "$(dirname "$0")/ocudu_sample.log.gz"
