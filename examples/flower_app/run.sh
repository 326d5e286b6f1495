#!/usr/bin/env bash
# Starts a SuperLink and six SuperNodes on the loopback address, runs the app, and stops them.
# The plot is saved in the current folder. Set PORT if 39090 to 39096 are taken.
set -eum
app=$(cd "$(dirname "$0")" && pwd)
port=${PORT:-39090}
home=$(mktemp -d)
trap 'for job in $(jobs -p); do kill -9 -- "-$job" || true; done 2>/dev/null; rm -rf "$home"' EXIT
export FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1 NO_PROXY=127.0.0.1 no_proxy=127.0.0.1
export FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION=1 MPLBACKEND=Agg

FLWR_HOME=$home/link flower-superlink --insecure --host=127.0.0.1 --port="$port" &>"$home/log" &
for _ in $(seq 120); do (: </dev/tcp/127.0.0.1/"$port") 2>/dev/null && break || sleep 0.5; done
for number in 0 1 2 3 4 5; do
  FLWR_HOME=$home/node-$number flower-supernode --insecure --host=127.0.0.1 \
    --port=$((port + 1 + number)) --superlink=127.0.0.1:"$port" \
    --node-config="partition-id=$number" &>>"$home/log" &
done

printf '[superlink]\ndefault = "here"\n[superlink.here]\naddress = "127.0.0.1:%s"\ninsecure = true\n' \
  "$port" >"$home/config.toml"
FLWR_HOME=$home flwr run "$app" here --stream --run-config "plot='$PWD/excluded.png'"
