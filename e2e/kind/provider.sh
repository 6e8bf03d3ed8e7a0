# shellcheck shell=bash
# Sourced by e2e/run: Kubernetes in Docker. Needs kind, kubectl and helm on the PATH.

# cluster_up WORK IMAGE_ARCHIVE...: starts three nodes.
cluster_up() {
  export KUBECONFIG=$1/kubeconfig
  local disks="{hostPath: $E2E_DISKS, containerPath: $E2E_DISKS}"
  kind_name=tidecache-e2e-$$
  kind create cluster --name "$kind_name" --wait 5m --config - <<EOF
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  - {role: worker, labels: {topology.kubernetes.io/zone: zone-1}, extraMounts: [$disks]}
  - {role: worker, labels: {topology.kubernetes.io/zone: zone-2}, extraMounts: [$disks]}
  - {role: worker, labels: {topology.kubernetes.io/zone: zone-3}, extraMounts: [$disks]}
EOF
  local archive
  for archive in "${@:2}"; do
    kind load image-archive --name "$kind_name" "$archive"
  done
  E2E_HOST_ADDRESS=$(docker inspect -f '{{.NetworkSettings.Networks.kind.Gateway}}' "$kind_name-worker")
  export E2E_HOST_ADDRESS
}

# Runs a command where it and the nodes can reach each other. On Linux, that is anywhere.
beside_nodes() { "$@"; }

cluster_down() {
  [[ -z ${kind_name:-} ]] || kind delete cluster --name "$kind_name"
}
