# shellcheck shell=bash
# Sourced by e2e/run: upstream Kubernetes as processes, on a network with no way out. Needs root.

# shellcheck source=e2e/native/isolate.sh
source e2e/native/isolate.sh

# cluster_up WORK IMAGE_ARCHIVE...: starts three nodes, and puts kubectl and helm on the PATH.
cluster_up() {
  local work=$1 tools tool
  need_packages containerd runc containernetworking-plugins iptables conntrack iproute2 openssl
  tools=$(e2e/tools/build)
  mkdir -p "$work/images" "$work/bin" "$work/logs"
  cp "${@:2}" "$work/images/"
  scripts/image pause:e2e "$work/images/pause.tar" "$tools/pause"

  cgroup_name=tidecache-e2e-$$
  (isolate "$cgroup_name" env -i PATH="$tools:/usr/sbin:/usr/bin:/sbin:/bin" \
    bash e2e/native/control-plane "$work") >"$work/logs/control-plane.log" 2>&1 &
  unshare_pid=$!
  await test -f "$work/ready" -o ! -d "/proc/$unshare_pid" || true
  if [[ ! -f $work/ready ]]; then
    tail -n 8 "$work"/logs/*.log >&2
    return 1
  fi
  for tool in kubectl helm; do
    printf '#!/bin/sh\nexec nsenter --net --target %s %q "$@"\n' "$unshare_pid" "$tools/$tool" >"$work/bin/$tool"
    chmod +x "$work/bin/$tool"
  done
  export KUBECONFIG=$work/kubeconfig PATH="$work/bin:$PATH" E2E_HOST_ADDRESS=10.200.0.1
}

# Runs a command where it and the nodes can reach each other.
beside_nodes() { nsenter --net --target "$unshare_pid" "$@"; }

cluster_down() {
  [[ -n ${unshare_pid:-} ]] || return 0
  # unshare waits for its child, which waits for every process in its namespace.
  pkill -KILL --parent "$unshare_pid" || true
  wait "$unshare_pid" 2>/dev/null || true
  await remove_cgroups "$cgroup_name"
}
