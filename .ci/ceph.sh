#!/bin/bash
# Runs Ceph's S3 gateway for tests: one monitor, one OSD held in memory, all on 127.0.0.1.
#
#   .ci/ceph.sh start DIR [PORT]   S3 on PORT (default 7480), the monitor on PORT+1. DIR must be new.
#   .ci/ceph.sh stop DIR           Ends the daemons and removes DIR.
#
# The user "test" has the keys testkey and testsecret, and "guest" has guestkey and guestsecret.
# For other users, run radosgw-admin with CEPH_CONF=DIR/ceph.conf.
# Debian packages: radosgw ceph-mon ceph-osd curl.
set -euo pipefail

fail() {
  echo "ceph.sh: $1" >&2
  exit "${2:-1}"
}

write_config() {
  cat >"$CEPH_CONF" <<CONF
[global]
fsid = $cluster
mon host = [v2:$monitor]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
run dir = $dir
crash dir = $dir
log file = $dir/\$name.log
auth client required = none
auth cluster required = none
auth service required = none
# With authentication off, the gateway waits for ever on the default secure mode.
ms mon client mode = crc
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1

[mon]
mon data = $dir/mon
mon cluster log file = $dir/cluster.log
mon data avail crit = 0
# The gateway creates its pools one by one, and each waits for a proposal.
paxos propose interval = 0.01

[osd]
osd data = $dir/osd
osd objectstore = memstore
memstore device bytes = $((8 << 30))

[client]
rgw data = $dir
rgw thread pool size = 32
# Nagle's algorithm would stall small replies.
rgw frontends = beast endpoint=127.0.0.1:$port tcp_nodelay=1
CONF
}

daemon() {
  "$@" --foreground </dev/null &>>"$dir/daemons.log" &
  echo $! >>"$dir/pids"
}

# The number may have passed to another process since.
is_ours() {
  grep -qszxF "CEPH_CONF=$CEPH_CONF" "/proc/$1/environ"
}

stop() {
  [[ -f $dir/pids && -f $CEPH_CONF ]] || fail "$dir was not made by ceph.sh start"
  local pid
  while read -r pid; do
    if is_ours "$pid"; then kill -KILL "$pid" || true; fi
    # Until it has gone, it can still write to the folder.
    while is_ours "$pid"; do sleep 0.05; done
  done <"$dir/pids"
  rm -rf "$dir"
}

give_up() {
  tail -n 20 "$dir"/*.log >&2 || true
  stop
  fail 'Ceph did not start'
}

answers() {
  curl --silent --noproxy '*' --max-time 2 --output /dev/null "$@" "http://127.0.0.1:$port"
}

start() {
  local program
  for program in ceph ceph-mon ceph-osd monmaptool radosgw radosgw-admin curl; do
    command -v "$program" >/dev/null || fail "$program is missing; install radosgw, ceph-mon, ceph-osd and curl"
  done
  [[ ! -e $dir ]] || fail "$dir exists; name a new directory"
  ! answers || fail "port $port is taken; name another"

  cluster=$(</proc/sys/kernel/random/uuid)
  monitor=127.0.0.1:$((port + 1))
  mkdir -p "$dir/osd"
  touch "$dir/pids"
  write_config
  trap give_up EXIT

  monmaptool "$dir/monmap" --create --fsid "$cluster" --addv a "[v2:$monitor]" >/dev/null
  ceph-mon --id a --mkfs --monmap "$dir/monmap"
  daemon ceph-mon --id a --public-addr "$monitor"
  timeout 60 ceph osd create >/dev/null
  ceph-osd --id 0 --mkfs --no-mon-config
  daemon ceph-osd --id 0
  local user
  for user in test guest; do
    timeout 120 radosgw-admin user create --uid "$user" --display-name "$user" \
      --access-key "${user}key" --secret "${user}secret" >/dev/null
  done
  daemon radosgw

  local deadline=$((SECONDS + 60))
  until answers --fail; do
    ((SECONDS < deadline)) || exit 1
    sleep 0.1
  done
  trap - EXIT
}

[[ ${1:-} =~ ^(start|stop)$ && -n ${2:-} && ${3:-1} =~ ^[1-9][0-9]*$ ]] ||
  fail 'usage: ceph.sh start DIR [PORT] | stop DIR' 2
dir=$(realpath -m "$2")
port=${3:-7480}
export CEPH_CONF=$dir/ceph.conf
"$1"
